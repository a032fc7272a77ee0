"""One sweep with fixed settings: a local move, then birth-death."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential
from torch_bdl.core.gaussians import Gaussians, Partition
from torch_bdl.core.metric import DiagonalMetric
from torch_bdl.core.records import Record
from torch_bdl.moves.birth_death import birth_death_move
from torch_bdl.moves.clock import clock_move
from torch_bdl.moves.kinetic import kinetic_move, mode_kinetic_move
from torch_bdl.moves.offspring import ModeKernels, OffspringLaw, PlainKernels
from torch_bdl.moves.outcome import Counts, Outcome, Turnover
from torch_bdl.moves.unadjusted import check_stable, unadjusted_move
from torch_bdl.sampler.stage import Context, Stage

UNADJUSTED = ("ula", "tamed_ula")
# A tail that bends away from its Gaussian needs shorter steps than the bulk, and without them is
# never entered. So with `Tuning.refined`, one sweep in a few divides each leapfrog step.
REFINE_EVERY, REFINEMENT = 3, 4


@dataclass(frozen=True)
class Tuning(Record):
    """What a sweep needs. The metric is `gaussians`, else `scales`, else the identity."""

    dynamics: str | None
    birth_death: str | None
    step_sizes: Tensor  # leapfrog's ε: (gaussians,) with `gaussians`, else (particles,)
    leapfrog_steps: int = 1
    gaussians: Gaussians | None = None
    scales: Tensor | None = None  # (particles, dim)
    time_step: float = 0.0  # Δt of the unadjusted moves and of the clocks
    bandwidth: float = 1.0
    thinning: int = 1  # sweeps between hand-outs
    refined: bool = False


@dataclass(frozen=True)
class Findings(Record):
    """What warm-up has to tell the report."""

    partition: Partition | None = None  # None: the modes were not told apart
    settled: bool = True  # False: the warm-up's sweeps ran out first
    unseen: float = 0.0  # the weight of the modes that hardly any explorer reached
    spiked: bool = False  # whether a spike of seemingly unbounded density was left out
    notes: tuple[str, ...] = ()  # facts about the run, printed with the report
    warnings: tuple[str, ...] = ()  # each with its remedy


@dataclass(frozen=True)
class Sampling(Stage):
    """The last stage. Nothing adapts, which is what keeps the draws exact."""

    phase: ClassVar[str] = "sample"
    tuning: Tuning
    findings: Findings

    @property
    def mode_count(self) -> int:
        return 0 if self.findings.partition is None else self.findings.partition.count

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        ensemble, counts = sweep(self.ensemble, self.tuning, context)
        return replace(self, ensemble=ensemble), counts

    def finish(self, context: Context) -> Stage:
        return self


def sweep(ensemble: Ensemble, tuning: Tuning, context: Context) -> tuple[Ensemble, Counts]:
    outcome = turnover = None
    if tuning.dynamics is not None:
        ensemble, outcome = _local_move(ensemble, tuning, context)
    if tuning.birth_death is not None:
        ensemble, turnover = _birth_death(ensemble, tuning, context)
    return ensemble, Counts(outcome, turnover)


def is_refined(tuning: Tuning, context: Context) -> bool:
    return tuning.refined and context.epoch % REFINE_EVERY == 0


def _local_move(ensemble: Ensemble, tuning: Tuning, context: Context) -> tuple[Ensemble, Outcome]:
    boundaries, jitter = context.boundaries, tuning.dynamics != "mala"
    division = REFINEMENT if is_refined(tuning, context) else 1
    steps = tuning.leapfrog_steps * division

    def unadjusted(
        mine: Ensemble, potential: Potential, generator: torch.Generator
    ) -> tuple[Ensemble, Outcome]:
        tamed = tuning.dynamics == "tamed_ula"
        moved, failed = unadjusted_move(
            mine, potential, tuning.time_step, tamed, boundaries, generator
        )
        step_size = torch.full_like(mine.potentials, tuning.time_step)
        acceptance = failed.logical_not().to(step_size.dtype)
        return moved, Outcome(acceptance, failed, torch.zeros_like(failed), step_size)

    def by_mode(
        mine: Ensemble, potential: Potential, generator: torch.Generator
    ) -> tuple[Ensemble, Outcome]:
        assert tuning.gaussians is not None
        return mode_kinetic_move(
            mine,
            potential,
            tuning.gaussians,
            tuning.step_sizes / division,
            steps,
            boundaries,
            generator,
            jitter=jitter,
        )

    def by_particle(
        mine: Ensemble,
        potential: Potential,
        generator: torch.Generator,
        step_sizes: Tensor,
        scales: Tensor,
    ) -> tuple[Ensemble, Outcome]:
        metric = DiagonalMetric(scales)
        return kinetic_move(
            mine, potential, metric, step_sizes, steps, boundaries, generator, jitter=jitter
        )

    if tuning.dynamics in UNADJUSTED:
        moved, outcome = context.move_locally(unadjusted, ensemble)
        if tuning.dynamics == "ula":
            check_stable(ensemble, moved, outcome.non_finite, tuning.time_step)
        return moved, outcome
    if tuning.gaussians is not None:
        moved, outcome = context.move_locally(by_mode, ensemble)
        # The tuned step is logged, or a refined run's curve would be a solid band.
        return moved, outcome._replace(step_size=outcome.step_size * division)
    scales = (
        ensemble.positions.new_ones(ensemble.size, 1) if tuning.scales is None else tuning.scales
    )
    return context.move_locally(by_particle, ensemble, tuning.step_sizes, scales)


def _birth_death(ensemble: Ensemble, tuning: Tuning, context: Context) -> tuple[Ensemble, Turnover]:
    if tuning.birth_death == "clock":
        ensemble, clocks = clock_move(
            ensemble, tuning.time_step, tuning.bandwidth, context.period, context.generator
        )
        return ensemble, Turnover(
            clocks.events, isolation=clocks.isolation, imbalance=clocks.imbalance
        )
    law_of = partial(_offspring_law, tuning=tuning, period=context.period)
    return birth_death_move(
        ensemble, context.potential, law_of, context.boundaries, context.generator
    )


def _offspring_law(parents: Tensor, tuning: Tuning, period: Tensor | None) -> OffspringLaw:
    if tuning.gaussians is None:
        return PlainKernels(parents, tuning.bandwidth, period)
    return ModeKernels(parents, tuning.gaussians, tuning.bandwidth)
