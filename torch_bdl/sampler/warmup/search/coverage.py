"""What the search has seen so far, and how much it may have missed."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.records import Record
from torch_bdl.sampler.stage import Context, Problem

# A basin that h explorers reached stands for FEW_HITS ** h of its weight in basins that none did.
# The search goes on while that adds up to more than the limit.
FEW_HITS, UNSEEN_LIMIT = 0.8, 0.002


@dataclass(frozen=True)
class Search(Record):
    ends: Ensemble | None = None  # where all the explorers so far ended
    passes: int = 1  # how often explorers have set out from the prior
    probed: int = 0  # the basins that were known when narrow ones were last looked for
    complete: bool = True  # False: shortened to fit the warm-up
    spiked: bool = False  # whether a spike of seemingly unbounded density was left out
    typical: Tensor | None = None  # (points, dim), recent positions in the heaviest basin
    recentrings: int = 0

    def best(self, count: int) -> Ensemble:
        """Return so many explorers, lowest V first."""
        assert self.ends is not None
        rows = torch.arange(count, device=self.ends.potentials.device) % self.ends.size
        return self.ends.take(self.ends.potentials.argsort()[rows])

    def carried(self, old: Problem, context: Context) -> "Search":
        """Return the same in the context's new frame. `old` is the target in the one before."""
        assert self.ends is not None
        ends = context.at(context.target.from_base(old.to_base(self.ends.positions)))
        ends = ends.take(ends.potentials.isfinite().nonzero().squeeze(1))
        return replace(self, ends=ends, recentrings=self.recentrings + 1)


def is_doubtful(weights: Tensor, hits: Tensor) -> bool:
    return float(weights @ FEW_HITS**hits) > UNSEEN_LIMIT


def unseen(weights: Tensor, hits: Tensor) -> float:
    """Good and Turing: the basins seen once weigh about as much as those never seen.

    Those seen a few times count in part, since a handful may by chance hold no single.
    """
    return float(weights @ 0.5 ** (hits - 1).clamp(min=0))
