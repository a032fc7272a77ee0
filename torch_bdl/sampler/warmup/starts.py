"""The points from which explorers set out, or at which they have arrived."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.records import Record
from torch_bdl.sampler.stage import Context, Problem


@dataclass(frozen=True)
class Starts(Record):
    # What it counts for if a start reaches a basin. The two columns of `counts` are added up apart.
    INDEPENDENT: ClassVar = 1.0, 0.0
    DEPENDENT: ClassVar = 0.0, 1.0  # on the known modes, or on the user's choice

    ensemble: Ensemble
    scales: Tensor  # a guess at the standard deviations round each, (starts, dim)
    counts: Tensor  # (starts, 2)
    lineages: Tensor  # (starts,); those that come from one start count once in a basin
    in_modes: int = 0  # so many of the first are in a mode already

    @classmethod
    def of(cls, points: Ensemble, counts: tuple[float, ...], first: int = 0) -> "Starts":
        """Each point is a lineage of its own, numbered from `first`."""
        scales = _scales(points)
        lineages = torch.arange(first, first + points.size, device=scales.device)
        return cls(points, scales, scales.new_tensor(counts).expand(points.size, 2), lineages)

    @property
    def lineage_count(self) -> int:
        return int(self.lineages.max()) + 1

    def take(self, rows: Tensor) -> "Starts":
        ensemble = self.ensemble.take(rows)
        return Starts(ensemble, self.scales[rows], self.counts[rows], self.lineages[rows])

    def joined(self, other: "Starts") -> "Starts":
        return Starts(
            Ensemble.join([self.ensemble, other.ensemble]),
            torch.cat([self.scales, other.scales]),
            torch.cat([self.counts, other.counts]),
            torch.cat([self.lineages, other.lineages]),
        )

    def independent(self) -> "Starts":
        return self.take(self.counts[:, 0].nonzero().squeeze(1))

    def lowest(self, count: int) -> "Starts":
        return self.take(self.ensemble.potentials.argsort()[:count])

    def in_new_frame(self, old: Problem, context: Context) -> "Starts":
        """Return the same points in the context's frame. `old` is the target in the one before."""
        points = context.at(context.target.from_base(old.to_base(self.ensemble.positions)))
        moved = replace(self, ensemble=points).take(points.potentials.isfinite().nonzero()[:, 0])
        return replace(moved, scales=_scales(moved.ensemble))


def spread_of(positions: Tensor) -> Tensor:
    """Return a standard deviation that outliers do not sway, or 1 where all points agree."""
    spread = 1.48 * (positions - positions.median(0).values).abs().median(0).values
    return torch.where(spread > 0, spread, 1.0)


def _scales(points: Ensemble) -> Tensor:
    """Guess each point's standard deviations, as if its mode were about one spread away."""
    spread = spread_of(points.positions)
    return (spread / points.gradients.abs()).sqrt().minimum(spread)
