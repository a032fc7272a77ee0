"""The stage in which explorers set out."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.describe.fold import folded, leave_cell_if_it_hides_a_mode
from torch_bdl.sampler.warmup.describe.sort import basins_of
from torch_bdl.sampler.warmup.search.coverage import Ends, Search
from torch_bdl.sampler.warmup.search.explorers import Explorers

# The share of the sweeps before λ reaches 1.
TEMPERED_SHARE = 0.6


@dataclass(frozen=True)
class Explore(Stage):
    phase: ClassVar[str] = "explore"
    explorers: Explorers
    start: Ends
    length: int
    search: Search  # before this pass
    known: Basins | None  # None: sort all explorers so far afresh
    sweeps: int = 0

    @classmethod
    def begin(
        cls,
        start: Ends,
        direct: int,
        length: int,
        search: Search,
        known: Basins | None,
        context: Context,
    ) -> "Explore":
        """The first `direct` of the start are in a mode already, and are not tempered."""
        explorers = Explorers.release(start.ensemble, start.scales, direct, context.generator)
        search = replace(search, starts=max(search.starts, int(start.lineages.max()) + 1))
        return cls(start.ensemble, explorers, start, length, search, known)

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        sweeps = self.sweeps + 1
        explorers, outcome = self.explorers.moved(sweeps / (TEMPERED_SHARE * self.length), context)
        stage = replace(self, ensemble=explorers.ensemble, explorers=explorers, sweeps=sweeps)
        return stage, Counts(outcome)

    def sorted(self, context: Context) -> tuple[Basins, Search]:
        """Return the known basins with those that these explorers have reached."""
        new = replace(self.start, ensemble=self.ensemble, scales=self.explorers.scales)
        kept = self.search.reaches(new.ensemble.positions)
        kept |= not kept.any()
        new = new.take(kept.nonzero().squeeze(1))
        collapsed = self.search.collapsed or not kept.all()
        search = replace(self.search, ends=new.joined(self.search.ends), collapsed=collapsed)
        assert search.ends is not None
        known = None if leave_cell_if_it_hides_a_mode(search.ends, context) else self.known
        basins = basins_of(folded(search.ends if known is None else new, context), context, known)
        if self.search.ends is None:
            commonest = float(basins.hits.max() / basins.hits.sum())
            search = replace(search, lonely=basins.lonely, commonest=commonest)
        return basins, search
