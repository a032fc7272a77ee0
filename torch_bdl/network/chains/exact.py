"""Exact chains on full batches. In warm-up each learns its own step and diagonal metric."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.budget import Budget, step_work
from torch_bdl.sampler.stage import Context, Findings, Stage
from torch_bdl.sampler.sweep import Sampling, local_move
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.freeze import as_asked, spaced
from torch_bdl.warmup.tune.mixing import sweeps_between_draws
from torch_bdl.warmup.tune.round import settled_part
from torch_bdl.warmup.tune.tuner import Tuner

# The final step size is this fraction of the tuned one, because a chain later drifts into regions
# of higher curvature.
STEP_MARGIN = 0.75
# Tuning takes a quarter of the sweeps left, within these bounds.
MIN_SWEEPS, MAX_SWEEPS = 120, 1000
# The most leapfrog steps in a trajectory. The limit falls in proportion above FULL_PARTICLES
# particles, and as 1 / √cost if one step costs more than FULL_COST.
MAX_STEPS, FULL_PARTICLES, FULL_COST = 256, 32, 1e5
# Exact trajectories keep their length for this many batches of draws. Then they shorten, or 10,000
# draws would take many minutes. The schedule is fixed in advance, so every sweep stays exact.
FULL_LENGTH_BATCHES = 50
# No trajectory is cut to fewer leapfrog steps than this.
MIN_STEPS = 32


@dataclass(frozen=True)
class Chains(Stage):
    phase: ClassVar[str] = "adapt"
    tuner: Tuner
    length: int  # sweeps
    sweeps: int = 0
    history: tuple[Ensemble, ...] = ()  # the ensembles of the current tuning round
    spacing: float = math.inf  # sweeps between two nearly independent draws

    @classmethod
    def begin(cls, ensemble: Ensemble, scales: Tensor, context: Context) -> "Chains":
        tuner = Tuner.begin(Gaussians.from_scales(ensemble.positions, scales))
        # Start with a small step size: that is corrected faster than one that is too large.
        tuner = replace(tuner, step_sizes=tuner.step_sizes / 4, most=MIN_STEPS)
        length = max(MIN_SWEEPS, min(context.budget.remaining // 4, MAX_SWEEPS))
        return cls(ensemble, tuner, min(length, context.budget.remaining))

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        labels = torch.arange(self.ensemble.size, device=self.ensemble.positions.device)
        tuning, aim = self.tuner.tuning(context.settings), context.settings.acceptance
        ensemble, outcome = local_move(
            self.ensemble, tuning, context.space, context.generator, labels
        )
        tuner, history = self.tuner.adapted(labels, outcome, aim), (*self.history, ensemble)
        stage = replace(
            self, ensemble=ensemble, tuner=tuner, sweeps=self.sweeps + 1, history=history
        )
        if len(history) == WARMUP.round:
            stage = replace(stage, history=(), spacing=sweeps_between_draws(history))
            # The last rounds tune only the step sizes.
            if stage.sweeps + 2 * WARMUP.round <= self.length:
                most = _longest_trajectory(context.budget)
                # If the weights hardly mix, the longest trajectory is best.
                if stage.spacing > 4 * WARMUP.round:
                    tuner = replace(tuner, most=most, duration=most * WARMUP.longest_step)
                else:
                    most = min(most, max(tuner.most, 2 * tuner.steps))
                    tuner = replace(
                        tuner.lengthened(settled_part(history), labels, context), most=most
                    )
                stage = replace(stage, tuner=_rescaled(tuner, history))
        return stage if stage.sweeps < self.length else stage.finish(context), Counts(outcome)

    def finish(self, context: Context) -> Sampling:
        settings, tuner = context.settings, self.tuner
        scales, step_sizes = tuner.gaussians.scales, STEP_MARGIN * tuner.step_sizes
        if settings.leapfrog_step is not None:
            step_sizes = torch.full_like(step_sizes, settings.leapfrog_step)
        tuning = replace(
            tuner.tuning(context.settings), gaussians=None, scales=scales, step_sizes=step_sizes
        )
        affordable = _longest_trajectory(context.budget) // tuning.leapfrog_steps
        tuning = spaced(
            tuning, math.ceil(min(self.spacing, affordable)), context.space, context.budget
        )
        tuning = replace(tuning, tapered_from=context.budget.epoch)
        if settings.dynamics == "mala":
            thinning = tuning.thinning * tuning.leapfrog_steps
            tuning = replace(tuning, dynamics="mala", leapfrog_steps=1, thinning=thinning)
            tuning = replace(tuning, isokinetic=False)
        note = (
            f"Birth-death is skipped: {self.ensemble.size} particles cannot describe this density "
            f"in {self.ensemble.dim} dimensions, so each is an independent chain. The modes are "
            "not weighed: the chains' shares in them are not their probabilities."
        )
        notes = (note,) if settings.birth_death == "metropolis" else ()
        findings = Findings(settled=self.sweeps >= 5 * WARMUP.round, notes=notes)
        narrowest = float((tuner.step_sizes.unsqueeze(1) * scales).min())
        return Sampling(self.ensemble, as_asked(tuning, narrowest, settings), findings)


def tapered_steps(tuning: Tuning, epoch: int) -> int:
    """Return the number of leapfrog steps in sweep number `epoch`, after warm-up."""
    if tuning.tapered_from is None:
        return tuning.leapfrog_steps
    share = FULL_LENGTH_BATCHES * tuning.thinning / max(1, epoch - tuning.tapered_from)
    return min(tuning.leapfrog_steps, max(MIN_STEPS, int(tuning.leapfrog_steps * share)))


def _longest_trajectory(budget: Budget) -> int:
    shared = min(1.0, FULL_PARTICLES / budget.particles)
    cheap = min(1.0, math.sqrt(FULL_COST / step_work(budget.base)))
    return max(MIN_STEPS, round(MAX_STEPS * shared * cheap))


def _rescaled(tuner: Tuner, history: tuple[Ensemble, ...]) -> Tuner:
    """Move the metric's scales towards 1 / √E[(∇V)²].

    The sd of the draws is no guide, because these chains never cover a coordinate's whole range.
    """
    old = tuner.gaussians.scales
    forces = torch.stack([past.gradients for past in history]).square().mean(0)
    # Average precisions, so that a scale shrinks at once when its gradient grows, and grows slowly.
    scales = old.pow(-2).lerp(forces, 0.3).rsqrt().clamp(min=1e-30)
    # The energy error scales as Σ (ε · scale · force)⁴. Adjust ε to keep the acceptance rate.
    before, after = ((each.square() * forces).norm(dim=1) for each in (old, old.minimum(scales)))
    step_sizes = tuner.step_sizes * (before / after).sqrt().nan_to_num(1.0).clamp(max=1.2)
    means = torch.stack([past.positions for past in history]).mean(0)
    return replace(tuner, gaussians=Gaussians.from_scales(means, scales), step_sizes=step_sizes)
