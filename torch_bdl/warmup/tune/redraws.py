"""Choose the coordinates that get redraws, and keep those whose redraws are often accepted."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.marginals import Marginal
from torch_bdl.core.records import Record
from torch_bdl.symmetry.base import Symmetry
from torch_bdl.warmup.numbers import WARMUP


@dataclass(frozen=True)
class Redraws(Record):
    marginals: tuple[Marginal, ...]
    tried: Tensor  # which coordinates have been given redraws at some time, (dim,)
    # With independent wells: `marginals`, and one for each remaining coordinate. Offspring are then
    # drawn from their product.
    parts: tuple[Marginal, ...] = ()

    @classmethod
    def of(cls, wells: Sequence[Tensor], points: Ensemble) -> "Redraws":
        """Begin with these groups of coordinates, which may be none."""
        none = torch.zeros_like(points.positions[0], dtype=torch.bool)
        return _fitted(wells, none, points.positions, bool(wells))

    def revised(
        self,
        history: Sequence[Ensemble],
        acceptances: Tensor,
        more: bool,
        symmetry: Symmetry,
        generator: torch.Generator,
    ) -> "Redraws":
        """End a round: refit the groups with enough accepted redraws, and add new ones if `more`.

        Only the slowest coordinates determine the thinning, so no others are tried.
        """
        positions = torch.stack([past.positions for past in history])
        jumps = positions.diff(dim=0).square().mean((0, 1)) / positions.var((0, 1))
        jumps = jumps.nan_to_num(2.0)  # 2 (1 − the correlation from sweep to sweep)
        slow = (jumps < 1) & (jumps <= 2 * jumps.min())

        # With a symmetry the coordinate belongs to a random component each time. It is enough if
        # the redraws work for one component.
        needed = WARMUP.redraw_acceptance / max(map(len, symmetry.factors), default=1)
        accepted = (acceptances >= needed).tolist() if self.marginals else []
        kept = [m.columns for m, e in zip(self.marginals, accepted, strict=True) if e or self.parts]
        given_up = self.tried & ~_covered(kept, self.tried)
        if more and not given_up[jumps.argmin()]:
            order, room = jumps.argsort(), max(0, WARMUP.most_redraws - len(kept))
            new = order[(slow & ~self.tried)[order]][: min(WARMUP.new_redraws, room)]
            kept += list(new.unsqueeze(1))
        points = symmetry.in_any_copy(positions.flatten(0, 1), generator)
        return _fitted(kept, self.tried, points, bool(self.parts))


def _fitted(groups: Sequence[Tensor], tried: Tensor, points: Tensor, wells: bool) -> Redraws:
    marginals = tuple(Marginal.of(points, group) for group in groups)
    covered = _covered(groups, tried)
    rest = (Marginal.of(points, column) for column in (~covered).nonzero())
    return Redraws(marginals, tried | covered, (*marginals, *rest) if wells else ())


def _covered(groups: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.zeros_like(like).index_fill(0, torch.cat([like[:0].long(), *groups]), True)
