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
    ends: Starts  # the end points of all explorers so far
    basins: Basins
    first_hits: Tensor  # the hits of each basin, before any basins were merged
    hopped: bool = False  # whether basin hopping has run
    frame_changes: int | None = None  # None: no better frame has been looked for yet

    @classmethod
    def of(cls, ends: Starts, context: Context) -> "Found":
        basins = basins_of(folded(ends, context), context)
        return cls(ends, basins, basins.hits)

    def with_ends(self, new: Starts, context: Context) -> "Found":
        """Add the end points of new explorers to the basins that they reached, known or new."""
        found = replace(self, ends=self.ends.joined(new))
        # Basin hopping continues old lineages. They must not count twice, so all ends are sorted
        # again.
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
        """The fraction of the explorers that ended in basins with very few hits."""
        hits = self.first_hits
        return float(hits[hits < WARMUP.few_hits].sum() / hits.sum())

    @property
    def incomplete(self) -> bool:
        """Whether heavy basins have so few hits that similar ones may have been missed."""
        weights, sightings = self.basins.gaussians.weights, self.basins.sightings
        return float(weights @ WARMUP.hit_discount**sightings) > WARMUP.unseen_limit

    @property
    def trapped(self) -> bool:
        """Whether most starts end in traps, and new traps are still being found.

        A better basin may then exist, however many hits the best known one has.
        """
        in_traps = self.basins.hits[self.basins.heavy].sum() < self.ends.counts.sum() / 2
        return bool(in_traps) and not self.hopped and (self.scattered > 0.2 or self.incomplete)


def unseen(weights: Tensor, sightings: Tensor) -> float:
    """Estimate the weight of the missed modes from the weights and hits of the known ones.

    This is the Good-Turing estimate: modes seen once weigh about as much as those never seen. Modes
    seen a few times count partly, since by chance none may have been seen exactly once.
    """
    return float(weights @ 0.5 ** (sightings.to(weights.dtype) - 1).clamp(min=0))
