"""Warm-up for posteriors that no mixture of Gaussians describes: independent exact chains."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torch_bdl.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts
from torch_bdl.stage import Context, Problem, Stage
from torch_bdl.sweep import Findings, Sampling, Tuning
from torch_bdl.warmup.explorers import Explorers

# Above this many dimensions no mixture is tried.
MIXTURE_DIM = 1024


def needs_chains(target: Problem) -> bool:
    return target.stochastic or target.dim > MIXTURE_DIM


def default_particles(target: Problem) -> int:
    """The number of particles for a target of which `needs_chains` is true."""
    return 16


def begin_chains(given: Ensemble | None, context: Context) -> Stage:
    """Start `settings.particles` chains.

    Args:
        given: the user's initial particles, or explorers that found countless modes (lowest V
            first, at least `settings.particles` of them), or None.
    """
    count = context.settings.particles
    if given is None:
        given = Ensemble.at(context.target.draw_start(count, context.generator), context.potential)
    explorers = Explorers.release(given.take(slice(count)), count, context.generator)
    return Chains(explorers.ensemble, explorers)


@dataclass(frozen=True)
class Chains(Stage):
    phase: ClassVar[str] = "adapt"
    explorers: Explorers
    sweeps: int = 0

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        explorers, outcome = self.explorers.moved(1.0, context)
        stage = replace(self, ensemble=explorers.ensemble, explorers=explorers, sweeps=self.sweeps + 1)
        return (stage.finish(context) if stage.sweeps >= 500 else stage), Counts(outcome)

    def finish(self, context: Context) -> Stage:
        tuning = Tuning("kinetic", None, self.explorers.step_sizes, 16, scales=self.explorers.scales)
        return Sampling(self.ensemble, tuning, Findings(notes=("Birth-death is skipped.",)))
