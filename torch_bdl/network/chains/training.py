"""The warm-up of the approximate dynamics: run and tune them, and replace chains that lag behind.

Birth-death cannot weigh a network's modes, but it can choose a step size. The chains begin with
different ones, and a chain that predicts held-out rows clearly worse than the rest is replaced.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts, Turnover
from torch_bdl.network.blocks import mean_squares, spread
from torch_bdl.network.chains.plan import ChainPlan
from torch_bdl.network.chains.sweep import tuning_sweep
from torch_bdl.network.target import NetworkTarget
from torch_bdl.network.task import Task
from torch_bdl.sampler.stage import Context, Findings, Settings, Stage
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.tuning import Tuning

# Δt of "sgld", in the metric of the gradient's noise. It raises the temperature by about 5%.
LANGEVIN_STEP = 0.1
# "sgld" starts from trained weights, and needs only this many sweeps to learn its scales.
LANGEVIN_SWEEPS = 8
# "sghmc" and "mclmc" train during warm-up. With fewer sweeps, the report says it was too short.
MIN_SWEEPS = 20
# The step size h of "sghmc". Twice this kills ReLU units, and half leaves the chains too alike.
MOMENTUM_STEP = 0.4
# Longer steps train faster, so h starts at this multiple and decays linearly over warm-up.
FIRST_STEP_FACTOR = 3.0
# The initial multiple with minibatches. It decays exponentially over the first half of warm-up. Far
# from a good fit, minibatch noise is large and would force tiny steps. With this factor, only the
# move's own limit on the step applies.
FIRST_MINIBATCH_STEP_FACTOR = 1000.0
# With birth-death, the chains' step sizes range from h down to this fraction of it.
MIN_STEP_FRACTION = 0.6
# The initial step size ε of "mclmc". It can double in each sweep.
MICROCANONICAL_STEP = 0.03
# "mclmc" trains with "sghmc" for this fraction of warm-up.
PRETRAINING_FRACTION = 0.3
# A chain is scored by its predictions over this many sweeps, as one draw is too noisy.
SCORING_WINDOW = 3
# A chain lags if its held-out log likelihood is this far below the median, in nats per row and in
# standard errors. A smaller gap would favour small steps, which look better at first but mix worse.
MIN_GAP, MIN_Z_SCORE = 0.1, 3.0
# One row's gap is clipped to this many nats, so that an outlier cannot decide.
MAX_ROW_GAP = 3.0


@dataclass(frozen=True)
class Training(Stage):
    """Its sweeps need the network, so the engine calls `train` and `end`."""

    phase: ClassVar[str] = "adapt"
    tuning: Tuning
    scores: tuple[Tensor, ...] = ()  # held-out log likelihoods (particles, rows), in this window
    sweeps: int = 0

    @classmethod
    def begin(
        cls, start: Ensemble, network: NetworkTarget, plan: ChainPlan, context: Context
    ) -> "Training":
        """Begin "sghmc" or "mclmc"."""
        settings, squares = context.settings, gradient_noise(start, network, context)
        scales = (squares + network.prior.precisions(start.positions, by_block=True)).rsqrt()
        step_sizes = torch.full_like(start.potentials, MOMENTUM_STEP * plan.step_factor)
        if settings.dynamics == "sghmc" and settings.step_size is not None:
            step_sizes.fill_(settings.step_size)
        elif _replaces_laggards(settings) and plan.held_out is not None:
            ranks = torch.arange(start.size, device=step_sizes.device) / (start.size - 1)
            step_sizes *= MIN_STEP_FRACTION**ranks
        stage = cls(start, Tuning("sghmc", None, step_sizes, plan.sweep_steps, scales=scales))
        return stage if settings.explore else stage._end_pretraining(network, settings)

    @classmethod
    def begin_langevin(
        cls,
        start: Ensemble,
        squares: Tensor,
        network: NetworkTarget,
        plan: ChainPlan,
        context: Context,
    ) -> "Training":
        """Begin "sgld", from the mean squares (particles, dim) of the minibatches' gradients."""
        step = context.settings.step_size or LANGEVIN_STEP
        scales = (squares + network.prior.precisions(start.positions, by_block=False)).rsqrt()
        tuning = Tuning("sgld", None, torch.full_like(start.potentials, step), plan.sweep_steps)
        return cls(start, replace(tuning, scales=scales, time_step=step))

    def train(
        self, network: NetworkTarget, plan: ChainPlan, context: Context
    ) -> tuple[Stage, Counts]:
        """Do one sweep. Return the next stage."""
        factor, steps = self._step_factor(context), plan.sweep_steps
        tuning = replace(self.tuning, step_sizes=factor * self.tuning.step_sizes)
        ensemble, tuning, outcome = tuning_sweep(self.ensemble, tuning, network, steps, context)
        tuning = replace(tuning, step_sizes=tuning.step_sizes / factor)
        stage, counts = Training(ensemble, tuning, self.scores, self.sweeps + 1), Counts(outcome)
        if plan.held_out is not None:
            scores = held_out_scores(ensemble, network, plan.held_out)
            counts = counts._replace(held_out=pooled_nll(scores))
            if _replaces_laggards(context.settings):
                stage, births = stage._replace_laggards(scores, context.settings)
                counts = counts._replace(turnover=Turnover(births))
        if tuning.dynamics == "sgld" and stage.sweeps >= LANGEVIN_SWEEPS:
            return stage.end(network, context), counts
        if stage.sweeps >= PRETRAINING_FRACTION * context.budget.sweeps:
            stage = stage._end_pretraining(network, context.settings)
        return stage, counts

    def end(self, network: NetworkTarget, context: Context) -> Sampling:
        """End warm-up at once."""
        tuning = self._end_pretraining(network, context.settings).tuning
        settled = self.sweeps >= (LANGEVIN_SWEEPS if tuning.dynamics == "sgld" else MIN_SWEEPS)
        note = "The network's modes are not weighed: each particle is a chain of its own."
        notes = (note,) if context.settings.birth_death else ()
        return Sampling(self.ensemble, tuning, Findings(settled=settled, notes=notes))

    def _step_factor(self, context: Context) -> float:
        """Return the factor on this sweep's step sizes, which decays to 1."""
        settings, left = context.settings, context.budget.remaining / context.budget.sweeps
        if self.tuning.dynamics != "sghmc" or not settings.explore or settings.step_size:
            return 1.0
        factor = 1 + (FIRST_STEP_FACTOR - 1) * left
        if context.space.base.stochastic:
            return max(factor, FIRST_MINIBATCH_STEP_FACTOR ** (2 * left - 1))
        return factor

    def _end_pretraining(self, network: NetworkTarget, settings: Settings) -> "Training":
        """Switch from "sghmc" to "mclmc", if that is what the user asked for."""
        tuning = self.tuning
        if (tuning.dynamics, settings.dynamics) != ("sghmc", "mclmc"):
            return self
        assert tuning.scales is not None
        scales = spread(tuning.scales, network.block_sizes)
        step_sizes = torch.full_like(tuning.step_sizes, settings.step_size or MICROCANONICAL_STEP)
        tuning = replace(tuning, dynamics="mclmc", step_sizes=step_sizes, scales=scales)
        return replace(self, tuning=tuning)

    def _replace_laggards(self, scores: Tensor, settings: Settings) -> tuple["Training", Tensor]:
        """Add scores to the window. Once it is full, copy a survivor over each laggard."""
        window, tuning = (*self.scores, scores), self.tuning
        if len(window) < SCORING_WINDOW:
            return replace(self, scores=window), tuning.step_sizes.new_zeros(())
        dead = laggards(torch.stack(window).logsumexp(0))
        own = torch.arange(len(dead), device=dead.device)
        survivors = own[~dead]
        parents = survivors[dead.cumsum(0) % len(survivors)].where(dead, own)
        step_sizes = tuning.step_sizes[parents]
        if settings.step_size is None:  # Where a smaller step won, try a still smaller one.
            step_sizes = step_sizes * (step_sizes / tuning.step_sizes).sqrt().clamp(max=1)
        assert tuning.scales is not None
        tuning = replace(tuning, step_sizes=step_sizes, scales=tuning.scales[parents])
        return Training(self.ensemble.take(parents), tuning, (), self.sweeps), dead.sum()


def gradient_noise(start: Ensemble, network: NetworkTarget, context: Context) -> Tensor:
    """Return a first estimate of the gradient's variance, of shape (particles, blocks)."""
    change = context.space.estimates(0, context.generator)(start.positions)[1] - start.gradients
    if network.stochastic or context.settings.explore:
        return mean_squares(change, network.block_sizes) / 2
    return mean_squares(start.gradients, network.block_sizes)


def held_out_scores(ensemble: Ensemble, network: NetworkTarget, held_out: Task) -> Tensor:
    """Return the log likelihood of each held-out row, of shape (particles, rows)."""
    return held_out.log_likelihoods(network.likelihood, network.constrain(ensemble.positions))


def pooled_nll(scores: Tensor) -> float:
    """Return the mean negative log likelihood of the particles' mixture, from their scores."""
    return -float(scores.logsumexp(0).mean() - math.log(len(scores)))


def _replaces_laggards(settings: Settings) -> bool:
    return settings.birth_death is not None and settings.explore


def laggards(scores: Tensor) -> Tensor:
    """Return which particles are clearly behind, from log likelihoods (particles, rows)."""
    scores = scores.nan_to_num(-1e6).clamp(min=-1e6)
    gaps = scores[scores.mean(1).argsort()[len(scores) // 2]] - scores
    gaps = gaps.clamp(-MAX_ROW_GAP, MAX_ROW_GAP)
    errors = gaps.std(1, correction=0) / math.sqrt(gaps.shape[1])
    return gaps.mean(1) > (MIN_Z_SCORE * errors).clamp(min=MIN_GAP)
