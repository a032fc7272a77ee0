"""A target with a rotational symmetry removed, in the reduced coordinates of a `Rotation`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.frame import Hierarchy
from torch_bdl.core.rotation import Rotation


class Unrotated:
    """A `Problem` that wraps `inner`, and forwards whatever does not depend on the coordinates."""

    machine_code = None

    def __init__(self, inner: Any, rotation: Rotation) -> None:
        self.inner, self.rotation, self.dim = inner, rotation, len(rotation.kept)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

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
