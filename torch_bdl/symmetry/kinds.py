"""Choose the kind of `Symmetry`."""

from torch_bdl.problem import Base, Problem
from torch_bdl.symmetry.base import Symmetry
from torch_bdl.symmetry.cell import Cell
from torch_bdl.symmetry.exact import ExactSymmetry
from torch_bdl.symmetry.near import NearSymmetry
from torch_bdl.symmetry.rotation import Rotation
from torch_bdl.symmetry.unrotated import RotationSymmetry


def symmetry_of(
    cell: Cell | None, rotation: Rotation | None, base: Base, target: Problem
) -> Symmetry:
    """Return the symmetry with this cell or this rotation, acting on `target`'s coordinates."""
    if rotation is not None:
        return RotationSymmetry(rotation, base, target)
    if cell is None:
        return Symmetry(base, target)
    return (ExactSymmetry if cell.exact else NearSymmetry)(cell, base, target)
