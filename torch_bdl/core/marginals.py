"""A density for each coordinate by itself: kernels at its quantiles, and a Cauchy tail."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like, uniform_like
from torch_bdl.core.gaussians import log_sum
from torch_bdl.core.records import Record

# Enough to draw a few peaks, or a long tail; and the share of the Cauchy, which bounds π / q.
KERNELS, TAIL_SHARE = 32, 0.1


@dataclass(frozen=True)
class Marginals(Record):
    columns: Tensor  # the coordinates that are described, (described,)
    centres: Tensor  # (kernels, described), rising
    widths: Tensor  # likewise

    @classmethod
    def of(cls, positions: Tensor, columns: Tensor) -> "Marginals":
        """Fit those columns of positions (points, dim)."""
        values = positions[:, columns].sort(0).values
        rows = torch.linspace(0, len(values) - 1, 2 * KERNELS + 1, device=values.device)
        centres = values[rows[1::2].round().long()]
        # A kernel reaches to its second nearest neighbour, so none spans the gap between two peaks.
        gaps = (centres.unsqueeze(0) - centres.unsqueeze(1)).abs().kthvalue(3, 0).values
        least = (centres[-1] - centres[0]) / KERNELS**2 + torch.finfo(values.dtype).tiny
        return cls(columns, centres, gaps.maximum(least))

    def __len__(self) -> int:
        return len(self.columns)

    def draw(self, which: Tensor, generator: torch.Generator) -> Tensor:
        """Return a value for each of `which`, indices into `columns` of shape (values,)."""
        middle, reach = self._tail(which)
        uniform, angle = (uniform_like(middle, generator) for _ in range(2))
        kernel = (uniform / (1 - TAIL_SHARE) * KERNELS).long().clamp(max=KERNELS - 1)
        centres, widths = (
            each.take(kernel * len(self) + which) for each in (self.centres, self.widths)
        )
        near = torch.addcmul(centres, widths, normal_like(middle, generator))
        return near.where(uniform < 1 - TAIL_SHARE, middle + reach * (math.pi * angle).tan())

    def log_density(self, values: Tensor, which: Tensor) -> Tensor:
        """Return log q of each value, in the coordinate that `which` names for it."""
        (middle, reach), widths = self._tail(which), self.widths.index_select(1, which)
        heights = math.log((1 - TAIL_SHARE) / KERNELS / math.sqrt(2 * math.pi)) - widths.log()
        kernels = heights - ((values - self.centres.index_select(1, which)) / widths).square() / 2
        tail = (TAIL_SHARE / math.pi / reach).log() - ((values - middle) / reach).square().log1p()
        return log_sum(torch.cat([kernels, tail.unsqueeze(0)]))

    def _tail(self, which: Tensor) -> tuple[Tensor, Tensor]:
        low, middle, high = (self.centres.select(0, row) for row in (0, KERNELS // 2, -1))
        return middle.take(which), (high - low + self.widths.select(0, 0)).take(which)
