"""What the search has seen so far."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, cycled
from torch_bdl.core.records import Record
from torch_bdl.sampler.stage import Context, Problem
from torch_bdl.sampler.warmup.search.explorers import first_scales, spread_of


@dataclass(frozen=True)
class Ends(Record):
    """Where explorers are, and what their being there is evidence of."""

    ensemble: Ensemble
    scales: Tensor  # their standard deviations, (explorers, dim)
    # (explorers, 2): as an independent start, and as one of a search round the known modes that
    # leaves nothing out. A start that depends on the known modes in any other way has neither.
    credit: Tensor
    lineages: Tensor  # (explorers,); those that descend from one start count once in a basin

    @classmethod
    def of(
        cls,
        start: Ensemble,
        credit: tuple[float, float],
        first: int = 0,
        scales: Tensor | None = None,
    ) -> "Ends":
        """Each is a lineage of its own, numbered from `first`."""
        if scales is None:
            scales = first_scales(start.gradients, spread_of(start.positions))
        lineages = torch.arange(first, first + start.size, device=scales.device)
        return cls(start, scales, scales.new_tensor(credit).expand(start.size, 2), lineages)

    def take(self, rows: Tensor) -> "Ends":
        return Ends(
            self.ensemble.take(rows), self.scales[rows], self.credit[rows], self.lineages[rows]
        )

    def joined(self, other: "Ends | None") -> "Ends":
        if other is None:
            return self
        pairs = (
            (self.scales, other.scales),
            (self.credit, other.credit),
            (self.lineages, other.lineages),
        )
        scales, credit, lineages = map(torch.cat, pairs)
        return Ends(Ensemble.join([self.ensemble, other.ensemble]), scales, credit, lineages)

    def lowest(self, count: int) -> "Ends":
        """Return so many, lowest V first, with repeats if there are too few."""
        return self.take(cycled(self.ensemble.potentials.argsort(), count))

    def carried(self, old: Problem, context: Context) -> "Ends":
        """Return the same in the context's new frame. `old` is the target in the one before."""
        points = context.at(context.target.from_base(old.to_base(self.ensemble.positions)))
        ends = replace(self, ensemble=points).take(points.potentials.isfinite().nonzero()[:, 0])
        spread = spread_of(ends.ensemble.positions)
        return replace(ends, scales=first_scales(ends.ensemble.gradients, spread))


@dataclass(frozen=True)
class Search(Record):
    ends: Ends | None = None  # of all the explorers so far
    starts: int = 0  # lineages so far
    lonely: float = 0.0  # the share of the first explorers in basins that fewer than three reached
    commonest: float = 1.0  # and in the one that most reached
    passes: int = 1  # how often explorers have set out from the prior
    hopped: bool = False
    collapsed: bool = False  # whether a hop ended in a spike, and was refused
    probed: int = 0  # the basins that were known when narrow ones were last looked for
    unweighed: Tensor | None = None  # (points, dim), narrow finds that there was no time to survey
    complete: bool = True  # False: shortened to fit the warm-up
    spiked: bool = False  # whether a spike of seemingly unbounded density was left out
    typical: Tensor | None = None  # (points, dim), recent positions in the heaviest basin
    recentrings: int = 0
    tried_rotation: bool = False
    pivots: int = 0  # how often a symmetry was looked for, or its cell moved
    # Optimising finds spikes that no sampler would. So from the first hop on, the search keeps
    # near to where explorers roamed: the least and the most of each coordinate, (2, dim).
    reach: Tensor | None = None

    def reaches(self, positions: Tensor) -> Tensor:
        if self.reach is None:
            return torch.ones_like(positions[:, 0], dtype=torch.bool)
        return ((positions >= self.reach[0]) & (positions <= self.reach[1])).all(1)
