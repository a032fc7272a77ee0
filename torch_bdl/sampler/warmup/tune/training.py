"""The warm-up of the dynamics that are made for networks: train, and let the laggards die.

Birth-death cannot weigh a network's modes. It can choose a step: the particles begin with
different ones, and one that predicts held-out rows clearly worse than the rest is replaced.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.momentum import mean_squares, spread
from torch_bdl.moves.outcome import Counts, Turnover
from torch_bdl.sampler.approximate import network_sweep
from torch_bdl.sampler.stage import Context, Network, Stage
from torch_bdl.sampler.sweep import Findings, Sampling, Tuning

# h of "sghmc". Twice as much kills ReLU units, and half as much leaves the chains too alike.
MOMENTUM_STEP = 0.4
# Training is quicker with longer steps. They begin so many times as long, and fall evenly.
HASTE = 3.0
# Far from a fit the minibatches are far noisier than they will be, and would ask for tiny steps. So
# at first these are so many times as long, which leaves them to the move's own limit.
RUSH = 1000.0
# With birth-death the particles' steps run from that down to this share of it.
LEAST_STEP = 0.6
# The first ε of "mclmc", which can double in a sweep.
MICROCANONICAL_STEP = 0.03
# The share of warm-up in which "mclmc" is still being given a start by "sghmc".
TRAINING = 0.3
# Sweeps whose predictions are pooled before a particle is judged: one draw is too noisy.
TRIAL = 3
# A laggard's held-out log likelihood is this far below the median, in nats a row and in standard
# errors. Less would favour small steps, which look better at first and mix worse.
LAG, SURE = 0.1, 3.0
# No row counts for more nats than this.
OUTLIER = 3.0


@dataclass(frozen=True)
class Training(Stage):
    phase: ClassVar[str] = "adapt"
    dynamics: str
    step_sizes: Tensor  # (particles,)
    scales: Tensor  # as in `Swept`
    scores: tuple[Tensor, ...] = ()  # held-out log likelihoods (particles, rows), in this trial
    sweeps: int = 0

    @classmethod
    def begin(cls, start: Ensemble, context: Context) -> "Training":
        settings, network = context.settings, cast(Network, context.target)
        change = context.estimate(start.positions)[1] - start.gradients
        squares = mean_squares(change, network.block_sizes) / 2
        if not (context.target.stochastic or settings.explore):
            squares = mean_squares(start.gradients, network.block_sizes)
        scales = (squares + network.precisions(start.positions, by_block=True)).rsqrt()
        step_sizes = torch.full_like(start.potentials, MOMENTUM_STEP * network.step_factor)
        if settings.dynamics == "sghmc" and settings.step_size is not None:
            step_sizes.fill_(settings.step_size)
        elif settings.birth_death and settings.explore and network.has_held_out:
            ranks = torch.arange(start.size, device=step_sizes.device) / (start.size - 1)
            step_sizes *= LEAST_STEP**ranks
        stage = cls(start, "sghmc", step_sizes, scales)
        return stage if settings.explore else stage._as_asked(context)

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        settings, haste = context.settings, 1.0
        if self.dynamics == "sghmc" and settings.explore and settings.step_size is None:
            left = context.remaining / context.budget
            haste = max(1 + (HASTE - 1) * left, RUSH ** (2 * left - 1) * context.target.stochastic)
        ensemble, outcome, step_sizes, scales = network_sweep(
            self.dynamics, self.ensemble, haste * self.step_sizes, self.scales, context
        )
        step_sizes = step_sizes / haste
        stage = Training(ensemble, self.dynamics, step_sizes, scales, self.scores, self.sweeps + 1)
        counts, network = Counts(outcome), cast(Network, context.target)
        if network.has_held_out:
            scores = network.held_out(ensemble.positions)
            pooled = scores.logsumexp(0).mean() - math.log(len(scores))
            counts = counts._replace(held_out=-float(pooled))
            if settings.birth_death and settings.explore:
                stage, births = replace(stage, scores=(*self.scores, scores))._thinned(context)
                counts = counts._replace(turnover=Turnover(births))
        trained = stage.sweeps >= TRAINING * context.budget
        return stage._as_asked(context) if trained else stage, counts

    def frozen(self, context: Context) -> Sampling:
        stage, steps = self._as_asked(context), cast(Network, context.target).sweep_steps
        tuning = Tuning(stage.dynamics, None, stage.step_sizes, steps, scales=stage.scales)
        note = "Birth-death cannot weigh a network's modes, so each particle is a chain of its own."
        notes = (note,) if context.settings.birth_death else ()
        return Sampling(stage.ensemble, tuning, Findings(settled=self.sweeps >= 20, notes=notes))

    def _as_asked(self, context: Context) -> "Training":
        if self.dynamics == context.settings.dynamics:
            return self
        scales = spread(self.scales, cast(Network, context.target).block_sizes)
        step = context.settings.step_size or MICROCANONICAL_STEP
        step_sizes = torch.full_like(self.step_sizes, step)
        return replace(self, dynamics="mclmc", step_sizes=step_sizes, scales=scales)

    def _thinned(self, context: Context) -> tuple["Training", Tensor]:
        """At the end of a trial, put a copy of a survivor in each laggard's place."""
        if len(self.scores) < TRIAL:
            return self, self.step_sizes.new_zeros(())
        dead = laggards(torch.stack(self.scores).logsumexp(0))
        own = torch.arange(len(dead), device=dead.device)
        survivors = own[~dead]
        parents = survivors[dead.cumsum(0) % len(survivors)].where(dead, own)
        step_sizes = self.step_sizes[parents]
        if context.settings.step_size is None:  # the offspring look further the way that won
            step_sizes = step_sizes * (step_sizes / self.step_sizes).sqrt().clamp(max=1)
        ensemble, scales = self.ensemble.take(parents), self.scales[parents]
        return Training(ensemble, self.dynamics, step_sizes, scales, (), self.sweeps), dead.sum()


def laggards(scores: Tensor) -> Tensor:
    """Return which particles are clearly behind, from log likelihoods (particles, rows)."""
    scores = scores.nan_to_num(-1e6).clamp(min=-1e6)
    gaps = scores[scores.mean(1).argsort()[len(scores) // 2]] - scores
    gaps = gaps.clamp(-OUTLIER, OUTLIER)
    errors = gaps.std(1, correction=0) / math.sqrt(gaps.shape[1])
    return gaps.mean(1) > (SURE * errors).clamp(min=LAG)
