"""`Stage`, the state of a run between sweeps, and `Context`, which a stage uses to do one."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Partition
from torch_bdl.core.records import Record
from torch_bdl.core.team import Team
from torch_bdl.moves.outcome import Counts
from torch_bdl.problem import Base
from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.frame import Frame
from torch_bdl.sampler.space import Space

# The step between the seeds of sweeps: 2⁶⁴ over the golden ratio, so that all their bits differ.
SEED_STRIDE = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class Settings(Record):
    """The user's choices. A step size or bandwidth of None is adapted in warm-up."""

    particles: int
    dynamics: str | None = "kinetic"
    birth_death: str | None = "metropolis"
    step_size: float | None = None
    bandwidth: float | None = None
    adapt: bool = True
    explore: bool = True
    symmetry: bool = True
    acceptance: float | None = None  # the local move's target acceptance probability
    most_steps: int | None = None  # the maximum number of leapfrog steps in a trajectory

    @property
    def has_exact_moves(self) -> bool:
        """Whether sampling will use exact moves, with birth-death among them."""
        return self.birth_death == "metropolis" and self.dynamics in ("kinetic", "mala")

    @property
    def leapfrog_step(self) -> float | None:
        """The user's step size as leapfrog's ε. For MALA the user gives Δt, and ε = √(2 Δt)."""
        if self.step_size is None or self.dynamics not in ("kinetic", "mala"):
            return None
        return self.step_size if self.dynamics == "kinetic" else math.sqrt(2 * self.step_size)


@dataclass(frozen=True)
class Findings(Record):
    """The results of warm-up that the report needs."""

    partition: Partition | None = None  # the modes, or None if they were not identified
    settled: bool = True  # False if warm-up ran out of sweeps before it converged
    unseen: float = 0.0  # the estimated weight of the modes that the search missed
    spiked: bool = False  # whether a spike of seemingly unbounded density was left out
    log_evidence: tuple[float, ...] = ()  # log Z and its error, if warm-up estimated them
    notes: tuple[str, ...] = ()  # facts about the run, printed with the report
    warnings: tuple[str, ...] = ()  # each names a problem and its remedy


@dataclass(frozen=True)
class Context:
    """What a stage is given for a sweep. Other functions take only the parts that they use."""

    space: Space
    settings: Settings
    budget: Budget
    generator: torch.Generator
    seed: int = 0

    @classmethod
    def of(
        cls,
        target: Base,
        settings: Settings,
        team: Team | None = None,
        usual_particles: int | None = None,
    ) -> "Context":
        budget = Budget(target, settings.particles, usual_particles)
        space = Space.of(target, budget, team or Team())
        return cls(space, settings, budget, torch.Generator(target.device))

    def in_frame(self, frame: Frame) -> "Context":
        """Return the context of a stage whose particles are in this frame."""
        space = self.space.in_frame(frame)
        assert space is not None
        return replace(self, space=space)

    def go_to(self, epoch: int) -> None:
        """Make sweep `epoch` the present one. Its randomness depends on it and the seed alone."""
        self.generator.manual_seed((self.seed + 2 * epoch * SEED_STRIDE) % 2**63)
        self.budget.remaining += self.budget.epoch - epoch
        self.budget.epoch = epoch


@dataclass(frozen=True)
class Stage(Record):
    """The state of a run between two sweeps. A sweep makes a new one.

    In warm-up the ensemble may be larger or smaller than `Settings.particles`; the first rows
    are those that the user sees. If a sweep needs more than the context, the `Engine` does it in
    place of `advance` and `finish`.
    """

    phase: ClassVar[str]
    ensemble: Ensemble
    frame: Frame = field(default=Frame(), kw_only=True)  # the ensemble's coordinates

    @property
    def mode_count(self) -> int:
        """The number of modes known so far."""
        return 0

    def advance(self, context: Context) -> tuple["Stage", Counts]:
        """Do one sweep. Return the stage that does the next one."""
        raise NotImplementedError

    def finish(self, context: Context) -> "Stage":
        """End warm-up at once, even before this stage's first sweep, and return `Sampling`."""
        raise NotImplementedError
