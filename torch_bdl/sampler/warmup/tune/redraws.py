"""Choose the coordinates that get offspring of their own, and keep those that earn them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.marginals import Marginal
from torch_bdl.core.records import Record
from torch_bdl.sampler.stage import Context

# The acceptance from which a coordinate's own offspring beat a leapfrog step. One that is tied to
# others, so that it can move only with them, stays below it.
EARNING = 0.3
# A coordinate is slow if its correlation from sweep to sweep is above this, and if it moves at most
# so many times as far as the slowest.
SLOW_CORRELATION, SLOW_RATIO = 0.5, 2.0
# The most coordinates that are tried in one round, and the most that are kept.
MOST_TRIED, MOST_KEPT = 8, 32


@dataclass(frozen=True)
class Redraws(Record):
    marginals: tuple[Marginal, ...]
    births: Tensor  # in each coordinate, in this round
    tried: Tensor  # which coordinates have had their turn, (dim,)

    @classmethod
    def none(cls, ensemble: Ensemble) -> "Redraws":
        tried = torch.zeros_like(ensemble.positions[0], dtype=torch.bool)
        return cls((), tried[:0].long(), tried)

    def after(self, births: Tensor) -> "Redraws":
        return replace(self, births=self.births + births)

    def revised(
        self, history: Sequence[Ensemble], offers: int, more: bool, context: Context
    ) -> "Redraws":
        """End a round of so many offers. Refit the coordinates that earned them, and try `more`.

        Only the slowest coordinates set the spacing of the draws, so no others are tried.
        """
        positions = torch.stack([past.positions for past in history])
        jumps = positions.diff(dim=0).square().mean((0, 1)) / positions.var((0, 1))
        jumps = jumps.nan_to_num(2.0)
        slow = (jumps < 2 * (1 - SLOW_CORRELATION)) & (jumps <= SLOW_RATIO * jumps.min())

        # With a symmetry a coordinate belongs to each component in turn, and one of them will do.
        cell = context.frame.cell
        needed = EARNING * offers / (max(map(len, cell.factors)) if cell else 1)
        columns = torch.cat([self.births[:0], *(each.columns for each in self.marginals)])
        columns, tried = columns[self.births >= needed], self.tried
        given_up = tried.index_fill(0, columns, False)
        if more and not given_up[jumps.argmin()]:
            order = jumps.argsort()
            new = order[(slow & ~tried)[order]][: min(MOST_TRIED, MOST_KEPT - len(columns))]
            columns, tried = torch.cat([columns, new]), tried.index_fill(0, new, True)
        points = context.in_any_copy(positions.flatten(0, 1))
        marginals = tuple(Marginal.of(points, column.view(1)) for column in columns)
        return Redraws(marginals, torch.zeros_like(columns), tried)
