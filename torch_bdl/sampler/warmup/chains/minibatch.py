"""Chains on a target whose gradient comes from minibatches. Their draws are approximate."""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, cast

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential
from torch_bdl.moves.outcome import Counts, Outcome
from torch_bdl.moves.stochastic import stochastic_move
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Findings, Sampling, Tuning

# Δt in the metric of the gradient's noise. It raises the temperature by about 5%.
TIME_STEP = 0.1
# Steps in a sweep. In warm-up, the metric is refreshed after each few of them.
SWEEP_STEPS, REFRESH_STEPS = 100, 2
# The metric forgets at this rate a refresh, so that it rests on about 100 minibatches.
FORGETTING = 0.02
# Sweeps of adaptation: several times the metric's memory.
SETTLE_SWEEPS = 10


class Minibatched(Protocol):
    """What a target with `stochastic = True` offers."""

    prior_precision: Tensor  # (dim,), a floor on E ∇V²

    def estimate(self, positions: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]: ...


def estimator(context: Context) -> Potential:
    """Return the noisy potential, counted and shared over the ranks like `context.potential`."""
    target = cast(Minibatched, context.target)

    def estimate(positions: Tensor) -> tuple[Tensor, Tensor]:
        context.gradients += len(positions)
        potentials, gradients = context.team.share(
            lambda mine: target.estimate(mine, context.generator), positions
        )
        return potentials, gradients

    return estimate


@dataclass(frozen=True)
class MinibatchAdapt(Stage):
    phase: ClassVar[str] = "adapt"
    squares: Tensor  # (particles, dim), the running mean of the squared gradient estimate
    descended: bool
    sweeps: int = 0

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        stage = self
        for _ in range(SWEEP_STEPS // REFRESH_STEPS):
            ensemble, outcome = _moved(
                stage.ensemble, stage._tuning(context), REFRESH_STEPS, context
            )
            squares = stage.squares.lerp(ensemble.gradients.square(), FORGETTING)
            stage = replace(stage, ensemble=ensemble, squares=squares)
        stage = replace(stage, sweeps=self.sweeps + 1)
        return (stage.finish(context) if stage.sweeps == SETTLE_SWEEPS else stage), Counts(outcome)

    def finish(self, context: Context) -> Stage:
        note = "Birth-death is skipped: a minibatch's potential is too noisy to judge an offspring."
        findings = Findings(
            settled=self.descended and self.sweeps == SETTLE_SWEEPS,
            notes=(note,) if context.settings.birth_death else (),
        )
        return MinibatchSampling(self.ensemble, self._tuning(context), findings)

    def _tuning(self, context: Context) -> Tuning:
        scales = (self.squares + cast(Minibatched, context.target).prior_precision).rsqrt()
        time_step = context.settings.step_size or TIME_STEP
        step_sizes = torch.full_like(self.ensemble.potentials, time_step)
        return Tuning("sgld", None, step_sizes, SWEEP_STEPS, scales=scales, time_step=time_step)


@dataclass(frozen=True)
class MinibatchSampling(Sampling):
    def advance(self, context: Context) -> tuple[Stage, Counts]:
        ensemble, outcome = _moved(self.ensemble, self.tuning, self.tuning.leapfrog_steps, context)
        return replace(self, ensemble=ensemble), Counts(outcome)


def _moved(
    ensemble: Ensemble, tuning: Tuning, steps: int, context: Context
) -> tuple[Ensemble, Outcome]:
    assert tuning.scales is not None
    return stochastic_move(
        ensemble, estimator(context), tuning.scales, tuning.time_step, steps, context.generator
    )
