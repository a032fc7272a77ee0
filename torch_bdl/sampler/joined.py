"""A target in which the two ends of some intervals are joined, as those of an angle are.

That is valid whatever V is at the ends. It helps if V is the same at both.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.centring import Hierarchy
from torch_bdl.problem import Problem


class Joined:
    """The `Problem` of `inner` in which `columns` hold u = sigmoid(x), with a period of 1."""

    machine_code = None

    def __init__(self, inner: Problem, columns: Tensor) -> None:
        self.inner, self.columns, self.dim = inner, columns, inner.dim
        self.dtype, self.device, self.shapes = inner.dtype, inner.device, inner.shapes
        self.batched, self.backend, self.epsilons = inner.batched, inner.backend, inner.epsilons
        self.cost, self.overhead = inner.cost, inner.overhead
        periodic = torch.zeros_like(self.epsilons, dtype=torch.bool).index_fill(0, columns, True)
        far = torch.full_like(self.epsilons, torch.inf)
        self.boundaries: Boundaries | None = Boundaries(
            (-far).masked_fill(periodic, 0), far.masked_fill(periodic, 1), periodic
        )
        # Nearer to an end, the site's own sigmoid would round to 0 or 1.
        self._margin = 4 * float(self.epsilons.max())

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        shares = self._shares(positions)
        potentials, gradients = self.inner(positions.index_copy(1, self.columns, shares.logit()))
        stretches = shares * (1 - shares)  # du / dx
        slopes = (gradients.index_select(1, self.columns) + 1 - 2 * shares) / stretches
        slopes = slopes.where(potentials.isfinite().unsqueeze(1), 0)
        potentials = potentials + stretches.log().nan_to_num().sum(1)
        return potentials, gradients.index_copy(1, self.columns, slopes)

    def to_base(self, positions: Tensor) -> Tensor:
        return self.inner.to_base(self._to_inner(positions))

    def from_base(self, positions: Tensor) -> Tensor:
        return self._from_inner(self.inner.from_base(positions))

    def constrain(self, positions: Tensor) -> dict[str, Tensor]:
        return self.inner.constrain(self._to_inner(positions))

    def locate(self, sites: Mapping[str, Tensor]) -> Tensor:
        return self._from_inner(self.inner.locate(sites))

    def draw_start(self, count: int, generator: torch.Generator) -> Tensor:
        return self._from_inner(self.inner.draw_start(count, generator))

    def hierarchy(self, positions: Tensor) -> Hierarchy | None:
        return self.inner.hierarchy(self._to_inner(positions))

    def _shares(self, positions: Tensor) -> Tensor:
        shares = positions.index_select(1, self.columns).remainder(1)
        return shares.clamp(self._margin, 1 - self._margin)

    def _to_inner(self, positions: Tensor) -> Tensor:
        return positions.index_copy(1, self.columns, self._shares(positions).logit())

    def _from_inner(self, positions: Tensor) -> Tensor:
        shares = positions.index_select(1, self.columns).sigmoid()
        return positions.index_copy(1, self.columns, shares)
