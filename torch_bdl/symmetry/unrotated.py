"""A rotational symmetry, and the target in the reduced coordinates that remove it."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.centring import Hierarchy
from torch_bdl.problem import Base, Problem
from torch_bdl.symmetry.base import Symmetry
from torch_bdl.symmetry.rotation import Rotation, turned_at_random


class RotationSymmetry(Symmetry):
    """The moves work on one rotation of each point, and each draw is rotated at random."""

    def __init__(self, rotation: Rotation, base: Base, target: Problem) -> None:
        super().__init__(base, Unrotated(target, rotation))
        self.rotation = rotation

    @property
    def descriptions(self) -> list[str]:
        return [self.rotation.description]

    @property
    def components(self) -> list[Tensor]:
        return [self.rotation.components]

    def as_draws(self, positions: Tensor, generator: torch.Generator) -> Tensor:
        return turned_at_random(positions, self.rotation.columns, generator)

    def relabel(self, sites: dict[str, Tensor], rows: int) -> dict[str, Tensor]:
        return self._with_images(sites, lambda x: self.target.to_base(self.target.from_base(x)))


class Unrotated:
    """The `Problem` of `inner` in the reduced coordinates of a `Rotation`."""

    machine_code = None
    boundaries: Boundaries | None = None  # A rotation is not looked for if there are any.

    def __init__(self, inner: Problem, rotation: Rotation) -> None:
        self.inner, self.rotation, self.dim = inner, rotation, len(rotation.kept)
        self.dtype, self.device, self.shapes = inner.dtype, inner.device, inner.shapes
        self.batched, self.backend = inner.batched, inner.backend
        self.cost, self.overhead = inner.cost, inner.overhead

    @property
    def epsilons(self) -> Tensor:
        return self.inner.epsilons[self.rotation.kept]

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        potentials, gradients = self.inner(self.rotation.expanded(positions))
        return self.rotation.with_jacobian(positions, potentials, gradients)

    def to_base(self, positions: Tensor) -> Tensor:
        return self.inner.to_base(self.rotation.expanded(positions))

    def from_base(self, positions: Tensor) -> Tensor:
        return self.rotation.reduced(self.inner.from_base(positions))

    def constrain(self, positions: Tensor) -> dict[str, Tensor]:
        return self.inner.constrain(self.rotation.expanded(positions))

    def locate(self, sites: Mapping[str, Tensor]) -> Tensor:
        return self.rotation.reduced(self.inner.locate(sites))

    def draw_start(self, count: int, generator: torch.Generator) -> Tensor:
        return self.rotation.reduced(self.inner.draw_start(count, generator))

    def hierarchy(self, positions: Tensor) -> Hierarchy | None:
        """Return None: a hierarchy's members may be rotated coordinates, so none is recentred."""
        return None
