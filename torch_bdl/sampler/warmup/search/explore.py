"""The stage in which explorers set out."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.search.coverage import Search
from torch_bdl.sampler.warmup.search.explorers import Explorers

# The share of the sweeps before λ reaches 1.
TEMPERED_SHARE = 0.6


@dataclass(frozen=True)
class Explore(Stage):
    phase: ClassVar[str] = "explore"
    explorers: Explorers
    guided: int  # how many of the first did not start from the prior
    length: int
    search: Search  # before this pass
    known: Basins | None
    sweeps: int = 0

    @classmethod
    def begin(
        cls,
        start: Ensemble,
        direct: int,
        length: int,
        search: Search,
        known: Basins | None,
        generator: torch.Generator,
    ) -> "Explore":
        """The first `direct` of the start are in a mode already, and are not tempered."""
        explorers = Explorers.release(start, direct, generator)
        if known is not None and direct:  # at a peak the gradient says nothing of the scales
            scales = known.gaussians.deviations[known.gaussians.nearest(start.positions[:direct])]
            explorers = replace(explorers, scales=torch.cat([scales, explorers.scales[direct:]]))
        return cls(start, explorers, direct, length, search, known)

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        sweeps = self.sweeps + 1
        explorers, outcome = self.explorers.moved(sweeps / (TEMPERED_SHARE * self.length), context)
        stage = replace(self, ensemble=explorers.ensemble, explorers=explorers, sweeps=sweeps)
        return stage, Counts(outcome)

    def sorted(self, context: Context) -> tuple[Basins, Search]:
        """Return the known basins with those that these explorers have reached."""
        ends, scales = self.ensemble, self.explorers.scales
        ended = ends if self.search.ends is None else Ensemble.join([self.search.ends, ends])
        return Basins.found(ends, scales, context, self.known, self.guided), replace(
            self.search, ends=ended
        )
