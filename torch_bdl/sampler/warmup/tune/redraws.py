"""Choose the coordinates that get offspring of their own, and keep those that earn them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.marginals import Marginal
from torch_bdl.core.records import Record
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.tune.mixing import SLOWEST

# The acceptance from which a coordinate's own offspring beat a leapfrog step. One that is tied to
# others, so that it can move only with them, stays below it.
EARNING = 0.3


@dataclass(frozen=True)
class Redraws(Record):
    marginals: tuple[Marginal, ...]
    births: Tensor  # in each coordinate, in this round

    @classmethod
    def of_slowest(cls, history: Sequence[Ensemble], context: Context) -> "Redraws":
        """Try the coordinates that the round moved least."""
        positions = torch.stack([past.positions for past in history])
        jumps = positions.diff(dim=0).square().mean((0, 1)) / positions.var((0, 1))
        jumps, columns = jumps.nan_to_num(2.0).topk(min(SLOWEST, len(jumps)), largest=False)
        columns = columns[jumps <= 1.5 * jumps[0]]
        return cls._of(history, columns, context)

    @classmethod
    def _of(cls, history: Sequence[Ensemble], columns: Tensor, context: Context) -> "Redraws":
        positions = context.in_any_copy(Ensemble.join(history).positions)
        return cls(
            tuple(Marginal.of(positions, column) for column in columns.split(1)), columns * 0
        )

    def after(self, births: Tensor) -> "Redraws":
        return replace(self, births=self.births + births)

    def earning(
        self, history: Sequence[Ensemble], offers: int, context: Context
    ) -> "Redraws | None":
        """End a round of so many offers: refit the coordinates that earned them, if any did."""
        share = 1 / len(self.births)
        if cell := context.frame.cell:  # all are offered in each sweep, and one component will do
            share = 1 / max(map(len, cell.factors))
        earned = self.births >= EARNING * offers * share
        if not earned[0]:  # the slowest sets the spacing of the draws, whatever the others do
            return None
        return self._of(
            history, torch.cat([each.columns for each in self.marginals])[earned], context
        )
