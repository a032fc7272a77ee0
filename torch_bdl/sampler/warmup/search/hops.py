"""Search a rugged posterior by basin hopping: vary a part, descend, and keep what is lower.

Each lineage hops from its own best point and hears of no other, so the lineages stay independent,
and how many reach a mode is evidence of how many such modes none does.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.basins import NEGLIGIBLE
from torch_bdl.sampler.warmup.describe.spikes import DESCENT_STEPS, at_floor, descended
from torch_bdl.sampler.warmup.search.coverage import Ends, Search
from torch_bdl.sampler.warmup.search.variations import KINDS, possible, varied

# So many lineages at the lowest point leave a doubt of under 1%, even if one proves to be apart.
AGREEING = 9
COLLAPSED = (
    "Optimising the density led into spikes too narrow to sample, as when a mixture's component "
    "shrinks onto tied data. They are left out. To remove them, give each scale a lower bound."
)


@dataclass(frozen=True)
class Hop(Stage):
    phase: ClassVar[str] = "explore"
    best: Ends  # of each lineage
    visits: Ends  # the other points that lineages reached, of those that may matter
    search: Search
    tries: int  # for each lineage in a sweep
    wins: Tensor  # for each kind of variation, how well it has done
    sweeps: int = 0
    improved: int = 0  # the last sweep in which the lowest V of all fell

    @classmethod
    def begin(cls, search: Search, work: float, context: Context) -> "Hop":
        """Take up the lowest explorers so far, with about that much work for each sweep."""
        assert search.ends is not None
        descents = int(work / DESCENT_STEPS / context.row_cost(context.target))
        independent = search.ends.take(search.ends.credit[:, 0].nonzero().squeeze(1))
        count = min(max(descents // 16, 2 * AGREEING), effort.PARTICLES, independent.ensemble.size)
        start = independent.lowest(count)
        roamed = torch.cat([independent.ensemble.positions, context.drawn(count).positions])
        low, high = roamed.quantile(roamed.new_tensor([0.01, 0.99]), dim=0)
        search = replace(
            search, reach=torch.stack([low - (high - low) / 2, high + (high - low) / 2])
        )
        ends, sound = _polished(start.ensemble, start.scales, search, context)
        start = replace(start, ensemble=start.ensemble.replaced(sound, ends))
        wins = torch.tensor(possible(context), device=start.scales.device).to(start.scales.dtype)
        return cls(start.ensemble, start, start, search, max(1, descents // count), wins)

    @property
    def agreed(self) -> bool:
        """Whether enough lineages are at the lowest V, which has stood for a few sweeps."""
        potentials = self.ensemble.potentials
        agreeing = int((potentials < potentials.min() + _slack(self.ensemble)).sum())
        return (
            agreeing >= min(max(AGREEING, len(potentials) // 8), len(potentials))
            and self.sweeps >= self.improved + 4
        )

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        best, count, slack = self.best, self.ensemble.size, _slack(self.ensemble)
        rows = torch.arange(count, device=self.wins.device)
        tried = best.take(rows.repeat(self.tries))
        chances = self.wins
        kinds = torch.multinomial(chances, count * self.tries, True, generator=context.generator)
        # The noise parts two components that a split has made equal.
        starts = varied(tried.ensemble.positions, kinds, context)
        noise = normal_like(starts.positions, context.generator)
        starts = context.at(starts.positions + 0.1 * tried.scales * noise)
        ends = descended(starts, tried.scales, context)
        falls = tried.ensemble.potentials - ends.potentials

        lowest = ends.take(ends.potentials.view(self.tries, count).argmin(0) * count + rows)
        ensemble, search = self.ensemble, self.search
        winners = (lowest.potentials < ensemble.potentials - slack / 10).nonzero().squeeze(1)
        if len(winners):
            lowest, sound = _polished(
                lowest.take(winners), best.scales[winners], self.search, context
            )
            ensemble = ensemble.with_rows(winners, ensemble.take(winners).replaced(sound, lowest))
            search = replace(search, collapsed=search.collapsed or not sound.all())
        moved = ((ends.positions - tried.ensemble.positions).abs() > 3 * tried.scales).any(1)
        visits = self.visits.joined(replace(tried, ensemble=ends).take(moved.nonzero().squeeze(1)))
        better = ensemble.potentials.min() < self.ensemble.potentials.min() - slack
        return replace(
            self,
            ensemble=ensemble,
            best=replace(best, ensemble=ensemble),
            visits=_that_matter(visits, float(ensemble.potentials.min()), context),
            search=search,
            wins=self.wins + torch.bincount(kinds[falls > 2 * slack], minlength=len(KINDS)).sqrt(),
            sweeps=self.sweeps + 1,
            improved=self.sweeps + 1 if better else self.improved,
        ), Counts()

    def found(self, context: Context) -> Ends:
        if not self.visits.ensemble.size:
            return self.best
        sound = _polished(self.visits.ensemble, self.visits.scales, self.search, context)[1]
        return self.best.joined(self.visits.take(sound.nonzero().squeeze(1)))

    def round_the_best(self, context: Context) -> Tensor:
        """Return positions (points, dim) that stand for the lowest basin."""
        best = self.best.lowest(1)
        noise = normal_like(best.scales.expand(effort.FEWEST_PARTICLES, -1), context.generator)
        return context.at(best.ensemble.positions + best.scales * noise).positions


def _polished(
    points: Ensemble, scales: Tensor, search: Search, context: Context
) -> tuple[Ensemble, Tensor]:
    """Descend further, and return which points then have a floor, where explorers roam.

    One that has none is in a spike, as when a mixture's component shrinks onto tied data.
    """
    points = descended(points, scales, context)
    return points, search.reaches(points.positions) & at_floor(points, context)


def _slack(points: Ensemble) -> float:
    """How far above its basin's floor a descent may end."""
    return 1 + points.dim / 10


def _that_matter(visits: Ends, lowest: float, context: Context) -> Ends:
    """Keep those near the lowest V, and of too many a random share that favours the lower."""
    heights = (visits.ensemble.potentials - lowest).abs()  # far lower is a spike
    keys = heights / 4 + normal_like(heights, context.generator)
    rows = keys.argsort()[: 2 * effort.explorers(context)]
    return visits.take(rows[heights[rows] < NEGLIGIBLE + 2 * _slack(visits.ensemble)])
