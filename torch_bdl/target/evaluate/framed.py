"""A traced target in another `Frame`: recentred, in float64, or both."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.centring import Hierarchy
from torch_bdl.target.base import Target
from torch_bdl.target.evaluate.check import agrees, step_down_until
from torch_bdl.target.evaluate.gradient import BatchedGradient
from torch_bdl.target.start import finite_draws


class Recentred(NamedTuple):
    """A potential in non-centred coordinates z, and the maps between z and the base's x."""

    potential: Callable[[Tensor], Tensor]  # at one point z (dim,), with the Jacobian
    to_base: Callable[[Tensor], Tensor]  # z (N, dim) -> x (N, dim)
    from_base: Callable[[Tensor], Tensor]


class Framed:
    """A target in another frame, as a `Problem`. The integral of exp(-V) equals the base's."""

    batched = True

    def __init__(
        self, base: Target, gradient: BatchedGradient, maps: Recentred | None, wide: bool
    ) -> None:
        self.base, self.gradient, self.maps = base, gradient, maps
        self.dim, self.device, self.shapes = base.dim, base.device, base.shapes
        self.dtype = torch.float64 if wide else base.dtype
        self.epsilons = base.epsilons
        if wide:
            self.epsilons = torch.full_like(base.epsilons, torch.finfo(torch.float64).eps)
        self.cost, self.overhead = gradient.costs
        self.boundaries = None if base.boundaries is None else base.boundaries.to(self.dtype)

    @classmethod
    def build(
        cls,
        base: Target,
        plain: BatchedGradient,
        points: Tensor,
        maps: Recentred | None,
        wide: bool,
    ) -> "Framed | None":
        """Trace the potential in the new frame. Return None if it is wrong at `points` (N, dim)."""
        potential, example = plain.potential, plain.example
        if maps is not None:
            potential, points = maps.potential, maps.from_base(points)
            example = points[0]
        fastest = plain.rows.limit.backend
        gradient = BatchedGradient(potential, example, plain.validate, wide, fastest)
        gradient.retries, gradient.ceiling = plain.retries, plain.ceiling
        # A model that needs float64 may itself be inaccurate at some points, so one match will do.
        enough = any if wide else all
        step_down_until(lambda: enough(agrees(gradient, x) for x in points.split(1)), gradient)
        return cls(base, gradient, maps, wide) if gradient.batched else None

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient(positions)

    @property
    def machine_code(self) -> BatchedGradient:
        return self.gradient

    @property
    def backend(self) -> str:
        """As `Target.backend`."""
        return self.gradient.rows.backend.label

    @property
    def notes(self) -> list[str]:
        """The fallbacks that were used in this frame."""
        changes = ["non-centred coordinates"] * (self.maps is not None)
        frame = " and ".join(changes + ["float64"] * self.gradient.wide)
        return [f"In {frame}, {note[0].lower()}{note[1:]}" for note in self.gradient.notes]

    def to_base(self, positions: Tensor) -> Tensor:
        positions = positions.to(self.base.dtype)
        return positions if self.maps is None else self.maps.to_base(positions)

    def from_base(self, x: Tensor) -> Tensor:
        return (x if self.maps is None else self.maps.from_base(x)).to(self.dtype)

    def constrain(self, positions: Tensor) -> dict[str, Tensor]:
        return self.base.constrain(self.to_base(positions))

    def locate(self, sites: Mapping[str, Tensor]) -> Tensor:
        return self.from_base(self.base.locate(sites))

    def draw_start(self, count: int, generator: torch.Generator) -> Tensor:
        def draw(rows: int, _: int) -> Tensor:
            return self.from_base(self.base.draw_start(rows, generator))

        start = finite_draws(draw, self, count)
        return draw(count, 0) if start is None else start

    def hierarchy(self, positions: Tensor) -> Hierarchy | None:
        return self.base.hierarchy(self.to_base(positions))
