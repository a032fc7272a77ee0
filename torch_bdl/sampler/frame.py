"""The parameterisation in which the sampler works, as chosen by warm-up."""

from dataclasses import dataclass

from torch import Tensor

from torch_bdl.core.centring import Centring
from torch_bdl.core.records import Record
from torch_bdl.symmetry.cell import Cell
from torch_bdl.symmetry.rotation import Rotation


@dataclass(frozen=True)
class Frame(Record):
    """The changes of precision and of coordinates between the model and the sampler."""

    wide: bool = False  # whether a model of lower precision is run in float64
    centring: Centring | None = None
    joined: Tensor | None = None  # the coordinates of the intervals whose ends are joined
    cell: Cell | None = None  # with label switching, the one labelling that is sampled
    rotation: Rotation | None = None  # a rotational symmetry that is removed from the coordinates
