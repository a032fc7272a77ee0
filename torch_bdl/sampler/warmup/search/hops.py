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
from torch_bdl.sampler.warmup.search.coverage import Ends, Search
from torch_bdl.sampler.warmup.search.variations import KINDS, possible, varied

# Steps of a descent, in which each coordinate's step can grow ten-thousandfold.
DESCENT_STEPS = 30
# So many lineages at the lowest point leave a doubt of well under 1%.
AGREEING = 12


@dataclass(frozen=True)
class Hop(Stage):
    phase: ClassVar[str] = "explore"
    best: Ends  # of each lineage
    visits: Ends  # the other points that lineages reached, of those that may matter
    search: Search
    tries: int  # for each lineage in a sweep
    wins: Tensor  # for each kind of variation, how often it led lower
    sweeps: int = 0
    improved: int = 0  # the last sweep in which the lowest V of all fell

    @classmethod
    def begin(cls, search: Search, work: float, context: Context) -> "Hop":
        """Take up the lowest explorers so far, with about that much work for each sweep."""
        assert search.ends is not None
        descents = int(work / DESCENT_STEPS / context.row_cost(context.target))
        independent = search.ends.take(search.ends.credit[:, 0].nonzero().squeeze(1))
        count = min(
            max(descents // 16, 4 * AGREEING // 3), effort.PARTICLES, independent.ensemble.size
        )
        start = independent.lowest(count)
        start = replace(start, ensemble=descended(start.ensemble, start.scales, context))
        wins = torch.tensor(possible(context), device=start.scales.device).to(start.scales.dtype)
        return cls(start.ensemble, start, start, search, max(1, descents // count), wins)

    @property
    def agreed(self) -> bool:
        """Whether enough lineages are at the lowest V, which has stood for half of the time."""
        potentials = self.ensemble.potentials
        agreeing = int((potentials < potentials.min() + _slack(self.ensemble)).sum())
        return agreeing >= min(AGREEING, len(potentials)) and self.sweeps >= 2 * self.improved + 4

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        best, count, slack = self.best, self.ensemble.size, _slack(self.ensemble)
        rows = torch.arange(count, device=self.wins.device)
        tried = best.take(rows.repeat(self.tries))
        chances = self.wins.sqrt()
        kinds = torch.multinomial(chances, count * self.tries, True, generator=context.generator)
        # The noise parts two components that a split has made equal.
        starts = varied(tried.ensemble.positions, kinds, context)
        noise = normal_like(starts.positions, context.generator)
        starts = context.at(starts.positions + 0.1 * tried.scales * noise)
        ends = descended(starts, tried.scales, context)
        falls = tried.ensemble.potentials - ends.potentials

        lowest = ends.take(ends.potentials.view(self.tries, count).argmin(0) * count + rows)
        ensemble = self.ensemble.replaced(lowest.potentials < self.ensemble.potentials, lowest)
        moved = ((ends.positions - tried.ensemble.positions).abs() > 3 * tried.scales).any(1)
        visits = self.visits.joined(replace(tried, ensemble=ends).take(moved.nonzero().squeeze(1)))
        better = ensemble.potentials.min() < self.ensemble.potentials.min() - slack
        return replace(
            self,
            ensemble=ensemble,
            best=replace(best, ensemble=ensemble),
            visits=_that_matter(visits, context),
            wins=self.wins + torch.bincount(kinds[falls > slack], minlength=len(KINDS)),
            sweeps=self.sweeps + 1,
            improved=self.sweeps + 1 if better else self.improved,
        ), Counts()

    def found(self) -> Ends:
        return self.best.joined(self.visits)


def descended(start: Ensemble, scales: Tensor, context: Context) -> Ensemble:
    """Return the lowest point on each descent by Rprop, which needs no metric: only ∇V's signs."""
    best = now = start
    steps, last = scales.clone(), torch.zeros_like(scales)
    for _ in range(DESCENT_STEPS):
        signs = now.gradients.sign()
        turned = signs * last
        steps *= torch.where(turned < 0, 0.5, 1 + 0.4 * turned)
        last = signs.where(turned >= 0, 0)
        trial = context.at(torch.addcmul(now.positions, steps, last, value=-1))
        landed = trial.potentials.isfinite()
        now, steps = now.replaced(landed, trial), steps.where(landed.unsqueeze(1), steps / 4)
        best = best.replaced(now.potentials < best.potentials, now)
    return best


def _slack(points: Ensemble) -> float:
    """How far above its basin's floor a descent may end."""
    return 1 + points.dim / 10


def _that_matter(visits: Ends, context: Context) -> Ends:
    """Keep those near the lowest V, and of too many a random share that favours the lower."""
    heights = visits.ensemble.potentials - visits.ensemble.potentials.min()
    keys = heights / 4 + normal_like(heights, context.generator)
    rows = keys.argsort()[: 2 * effort.explorers(context)]
    return visits.take(rows[heights[rows] < NEGLIGIBLE + 2 * _slack(visits.ensemble)])
