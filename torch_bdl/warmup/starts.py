"""The explorers' starting points, or their end points."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.records import Record
from torch_bdl.problem import Problem
from torch_bdl.sampler.space import Space


@dataclass(frozen=True)
class Starts(Record):
    # The two possible rows of `counts`: what a start adds to the hits of the basin that it reaches.
    # Independent and dependent starts are counted separately.
    INDEPENDENT: ClassVar = 1.0, 0.0
    DEPENDENT: ClassVar = 0.0, 1.0  # chosen from the known modes, or by the user

    ensemble: Ensemble
    scales: Tensor  # estimated standard deviations near each point, (starts, dim)
    counts: Tensor  # (starts, 2)
    lineages: Tensor  # (starts,); points of one lineage count once in a basin
    in_modes: int = 0  # the number of leading rows that are already in a mode
    notes: tuple[str, ...] = ()  # from their proposer, for the report

    @classmethod
    def of(cls, points: Ensemble, counts: tuple[float, ...], first: int = 0) -> "Starts":
        """Return starts in which each point is its own lineage, numbered from `first`."""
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

    def in_new_frame(self, old: Problem, space: Space) -> "Starts":
        """Return the same points in this space. `old` is the target in the old one."""
        points = space.at(space.target.from_base(old.to_base(self.ensemble.positions)))
        moved = replace(self, ensemble=points).take(points.potentials.isfinite().nonzero()[:, 0])
        return replace(moved, scales=_scales(moved.ensemble))


def spread_of(positions: Tensor) -> Tensor:
    """Return a robust sd per coordinate (the scaled MAD), or 1 where that is 0."""
    spread = 1.48 * (positions - positions.median(0).values).abs().median(0).values
    return torch.where(spread > 0, spread, 1.0)


def _scales(points: Ensemble) -> Tensor:
    """Estimate sds from each point's gradient, assuming its mode is one `spread_of` away."""
    spread = spread_of(points.positions)
    return (spread / points.gradients.abs()).sqrt().minimum(spread)
