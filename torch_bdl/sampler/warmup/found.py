"""What the search has found so far, and how much it may have missed."""

from dataclasses import dataclass, replace

from torch import Tensor

from torch_bdl.core.records import Record
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.basins.basins import Basins
from torch_bdl.sampler.warmup.basins.sort import basins_of
from torch_bdl.sampler.warmup.frames.fold import (
    folded,
    leave_cell_if_it_hides_a_mode,
    pivot_on_best,
)
from torch_bdl.sampler.warmup.numbers import WARMUP
from torch_bdl.sampler.warmup.starts import Starts


@dataclass(frozen=True)
class Found(Record):
    ends: Starts  # of all the explorers so far
    basins: Basins
    first_hits: Tensor  # how many explorers were in each basin, before any basins were merged
    hopped: bool = False
    frame_changes: int | None = None  # None: no better frame has been looked for yet

    @classmethod
    def of(cls, ends: Starts, context: Context) -> "Found":
        basins = basins_of(folded(ends, context), context)
        return cls(ends, basins, basins.hits)

    def with_ends(self, new: Starts, context: Context) -> "Found":
        """Count explorers towards the basins that they reached, known or new."""
        found = replace(self, ends=self.ends.joined(new))
        # Lineages that have hopped must not count twice, so all are sorted again.
        hopped = bool(new.lineages.min() < self.ends.lineage_count)
        if hopped:
            pivot_on_best(new, context)
        if leave_cell_if_it_hides_a_mode(found.ends, context) or hopped:
            return replace(found.sorted_again(context), hopped=self.hopped or hopped)
        return replace(found, basins=basins_of(folded(new, context), context, self.basins))

    def sorted_again(self, context: Context) -> "Found":
        basins = basins_of(folded(self.ends, context), context)
        return replace(self, basins=basins, first_hits=basins.hits)

    @property
    def scattered(self) -> float:
        """The share of the explorers in basins that hardly any other reached."""
        hits = self.first_hits
        return float(hits[hits < WARMUP.few_hits].sum() / hits.sum())

    @property
    def incomplete(self) -> bool:
        """Whether the basins that matter were reached so seldom that others may not have been."""
        weights, sightings = self.basins.gaussians.weights, self.basins.sightings
        return float(weights @ WARMUP.hit_discount**sightings) > WARMUP.unseen_limit

    @property
    def trapped(self) -> bool:
        """Whether most starts end in traps, and new traps keep turning up.

        However often the best basin was reached, the next may then be better.
        """
        in_traps = self.basins.hits[self.basins.heavy].sum() < self.ends.counts.sum() / 2
        return bool(in_traps) and not self.hopped and (self.scattered > 0.2 or self.incomplete)


def unseen(weights: Tensor, sightings: Tensor) -> float:
    """Return the weight of the modes that no start reached, from those of the modes that some did.

    Good and Turing: those seen once weigh about as much as those never seen. Those seen a few
    times count in part, since by chance none may have been seen just once.
    """
    return float(weights @ 0.5 ** (sightings.to(weights.dtype) - 1).clamp(min=0))
