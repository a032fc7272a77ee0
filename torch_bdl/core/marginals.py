"""An estimate q of the marginal density of a few coordinates: a KDE mixed with a Cauchy."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.core.ensemble import normal_like, uniform_like
from torch_bdl.core.gaussians import log_sum
from torch_bdl.core.records import Record

# The number of Gaussian kernels for each coordinate: enough to describe a few peaks or a long tail.
KERNELS = 48
# The mixture weight of the Cauchy. Its heavy tails keep the ratio π / q bounded.
TAIL_SHARE = 0.1


@dataclass(frozen=True)
class Marginal(Record):
    columns: Tensor  # the indices of the coordinates, (width,)
    centres: Tensor  # (kernels, width)
    widths: Tensor  # the kernels' standard deviations, (kernels, width)

    @classmethod
    def of(cls, positions: Tensor, columns: Tensor) -> "Marginal":
        """Fit to these columns of positions (points, dim). For one, the centres are quantiles."""
        values, count = positions[:, columns], KERNELS * len(columns)
        rows = torch.linspace(0, len(values) - 1, 2 * count + 1, device=values.device)[1::2]
        centres = values[values[:, 0].argsort()[rows.round().long()]]
        unit = centres.std(0) + torch.finfo(values.dtype).tiny
        # A kernel's width comes from its nearest neighbours, so none spans a gap between peaks.
        gaps = (centres.unsqueeze(0) - centres.unsqueeze(1)) / unit
        nearest = gaps.square().sum(2).topk(5, 0, largest=False).indices.unsqueeze(2)
        widths = gaps.take_along_dim(nearest, 0)[1:].square().mean(0).sqrt()
        return cls(columns, centres, unit * widths.clamp(min=KERNELS**-2))

    def draw(self, count: int, generator: torch.Generator, tail: float = TAIL_SHARE) -> Tensor:
        """Return values of shape (count, width)."""
        blank = self.centres.new_empty(count, len(self.columns))
        middle, reach = self._cauchy_parameters
        uniform = uniform_like(blank.narrow(1, 0, 1), generator) / (1 - tail)
        kernel = (uniform.squeeze(1) * len(self.centres)).long().clamp(max=len(self.centres) - 1)
        centres, widths = (each.index_select(0, kernel) for each in (self.centres, self.widths))
        near = torch.addcmul(centres, widths, normal_like(blank, generator))
        far = torch.addcmul(middle, reach, (math.pi * uniform_like(blank, generator)).tan())
        return near.where(uniform < 1, far)

    def log_density(self, values: Tensor, tail: float = TAIL_SHARE) -> Tensor:
        """Return log q of values (points, width), shape (points,)."""
        middle, reach = self._cauchy_parameters
        whitened = (values - self.centres.unsqueeze(1)).div_(self.widths.unsqueeze(1))
        kernels = torch.add(
            self._log_kernel_peaks + math.log(1 - tail), whitened.square_().sum(2), alpha=-0.5
        )
        far = -((((values - middle) / reach).square() + 1) * (math.pi * reach)).log().sum(1)
        return log_sum(torch.cat([kernels, (far + math.log(tail)).unsqueeze(0)]))

    @cached_property
    def _log_kernel_peaks(self) -> Tensor:
        volumes = (self.widths * math.sqrt(2 * math.pi)).log().sum(1, keepdim=True)
        return -volumes - math.log(len(self.centres))

    @cached_property
    def _cauchy_parameters(self) -> tuple[Tensor, Tensor]:
        reach = self.centres.amax(0) - self.centres.amin(0) + self.widths.amin(0)
        return self.centres.mean(0), reach
