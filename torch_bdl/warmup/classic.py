"""Warm-up for Algorithm 1 of the paper: the same sweeps as in sampling, with no adaptation."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Partition
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Findings, Stage
from torch_bdl.sampler.sweep import Sampling, sweep
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup.basins.sort import basins_of
from torch_bdl.warmup.starts import Starts
from torch_bdl.warmup.tune.modes import partition


@dataclass(frozen=True)
class Iterate(Stage):
    phase: ClassVar[str] = "iterate"
    tuning: Tuning

    @classmethod
    def begin(cls, ensemble: Ensemble, context: Context) -> "Iterate":
        settings = context.settings
        tuning = Tuning(
            settings.dynamics,
            settings.birth_death,
            torch.full_like(ensemble.potentials, settings.leapfrog_step or 0.0),
            leapfrog_steps=4 if settings.dynamics == "kinetic" else 1,
            time_step=settings.step_size or 0.0,
            bandwidth=settings.bandwidth or 1.0,
        )
        return cls(ensemble, tuning, frame=context.space.frame)

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        images, counts = sweep(self.ensemble, self.tuning, context.space, context.generator)
        return replace(self, ensemble=images.particles), counts

    def finish(self, context: Context) -> Sampling:
        modes = describe(self.ensemble, context.space, context.budget, context.generator)
        return Sampling(self.ensemble, self.tuning, Findings(modes), frame=self.frame)


def describe(
    ensemble: Ensemble, space: Space, budget: Budget, generator: torch.Generator
) -> Partition | None:
    """Return the modes that the particles are in. Only the report uses them."""
    if space.base.countless_modes:
        return None
    basins = basins_of(Starts.of(ensemble, Starts.INDEPENDENT), space).affordable(budget)
    return partition(basins.gaussians.weighted(basins.hits), ensemble, space, generator)
