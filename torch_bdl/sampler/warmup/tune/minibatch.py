"""Chains on a target whose gradient comes from minibatches. Their draws are approximate."""

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import torch
from torch import Tensor

from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Network, Stage
from torch_bdl.sampler.sweep import Findings, Sampling, Tuning, local_move
from torch_bdl.sampler.warmup.tune.tuner import ROUND

# Δt in the metric of the gradient's noise. It raises the temperature by about 5%.
TIME_STEP = 0.1
# Steps in a sweep. In warm-up the metric rests on about as many minibatches.
SWEEP_STEPS = 100


@dataclass(frozen=True)
class Minibatches(Stage):
    phase: ClassVar[str] = "adapt"
    squares: Tensor  # (particles, dim), the running mean of the squared gradient estimate
    descended: bool
    sweeps: int = 0

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        stage, floor = self, self._floor(context)
        for _ in range(SWEEP_STEPS // 2):
            ensemble, outcome = local_move(
                stage.ensemble, stage._tuning(2, floor, context), context
            )
            squares = stage.squares.lerp(ensemble.gradients.square(), 2 / SWEEP_STEPS)
            stage = replace(stage, ensemble=ensemble, squares=squares)
        return replace(stage, sweeps=self.sweeps + 1), Counts(outcome)

    def frozen(self, context: Context) -> Sampling:
        note = "Birth-death is skipped: a minibatch's potential is too noisy to judge an offspring."
        findings = Findings(
            settled=self.descended and self.sweeps >= ROUND,
            notes=(note,) if context.settings.birth_death else (),
        )
        tuning = self._tuning(SWEEP_STEPS, self._floor(context), context)
        return Sampling(self.ensemble, tuning, findings)

    def _floor(self, context: Context) -> Tensor:
        return cast(Network, context.target).precisions(self.ensemble.positions, by_block=False)

    def _tuning(self, steps: int, floor: Tensor, context: Context) -> Tuning:
        scales = (self.squares + floor).rsqrt()
        time_step = context.settings.step_size or TIME_STEP
        step_sizes = torch.full_like(self.ensemble.potentials, time_step)
        return Tuning("sgld", None, step_sizes, steps, scales=scales, time_step=time_step)
