"""Where modes are countless, each particle is a chain, with a diagonal Gaussian of its own."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import TAPERED_STEPS, Findings, Sampling, local_move
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.tune.freeze import as_asked, spaced
from torch_bdl.sampler.warmup.tune.mixing import sweeps_to_forget
from torch_bdl.sampler.warmup.tune.tuner import MAX_STEP, ROUND, Tuner

# A chain drifts on into stiffer places after its step is frozen, and would diverge.
MARGIN = 0.75
SEPARATED = (
    "The chains stay in separate regions, which may be modes. There are too many of those for "
    "birth-death to weigh, so their shares of the draws reflect only where the chains started. "
    "Use each chain's draws on their own, or reduce the model by integrating sites out."
)


@dataclass(frozen=True)
class Chains(Stage):
    phase: ClassVar[str] = "adapt"
    tuner: Tuner
    length: int  # sweeps
    sweeps: int = 0
    history: tuple[Ensemble, ...] = ()  # of this round
    memory: float = math.inf  # sweeps that forget a draw

    @classmethod
    def begin(cls, ensemble: Ensemble, scales: Tensor, length: int) -> "Chains":
        tuner = Tuner.begin(Gaussians.from_scales(ensemble.positions, scales))
        # Too short a step is the quicker to correct.
        tuner = replace(tuner, step_sizes=tuner.step_sizes / 4, most=TAPERED_STEPS)
        return cls(ensemble, tuner, length)

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        labels = torch.arange(self.ensemble.size, device=self.ensemble.positions.device)
        ensemble, outcome = local_move(self.ensemble, self.tuner.tuning(context), context, labels)
        tuner, history = self.tuner.adapted(labels, outcome, context), (*self.history, ensemble)
        stage = replace(
            self, ensemble=ensemble, tuner=tuner, sweeps=self.sweeps + 1, history=history
        )
        if len(history) == ROUND:
            stage = replace(stage, history=(), memory=sweeps_to_forget(history))
            if stage.sweeps + 2 * ROUND <= self.length:  # the last rounds tune the steps alone
                # A network that never forgets its weights has no best length but the longest.
                if context.target.large_network and stage.memory > 4 * ROUND:
                    most = effort.longest_trajectory(context)
                    tuner = replace(tuner, most=most, duration=most * MAX_STEP)
                else:
                    tuner = tuner.lengthened(history, labels, context)
                stage = replace(stage, tuner=_rescaled(tuner, history))
        return stage, Counts(outcome)

    def frozen(self, context: Context) -> Sampling:
        settings, tuner, network = context.settings, self.tuner, context.target.large_network
        scales, step_sizes = tuner.gaussians.scales, MARGIN * tuner.step_sizes
        if settings.leapfrog_step is not None:
            step_sizes = torch.full_like(step_sizes, settings.leapfrog_step)
        tuning = replace(
            tuner.tuning(context), gaussians=None, scales=scales, step_sizes=step_sizes
        )
        tuning = spaced(tuning, math.ceil(min(self.memory, 1e9)), context)
        if network:  # which never forgets its weights
            most = max(1, effort.longest_trajectory(context) // tuning.leapfrog_steps)
            tuning = replace(
                tuning, thinning=min(most, tuning.thinning), tapered_from=context.epoch
            )
        if settings.dynamics == "mala":
            thinning = tuning.thinning * tuning.leapfrog_steps
            tuning = replace(tuning, dynamics="mala", leapfrog_steps=1, thinning=thinning)
            tuning = replace(tuning, isokinetic=False)
        note = (
            f"Birth-death is skipped: {self.ensemble.size} particles cannot describe this density "
            f"in {self.ensemble.dim} dimensions, so each is an independent chain. If they lie in "
            "different modes, their shares are not those modes' weights."
        )
        findings = Findings(
            settled=self.sweeps >= 5 * ROUND,
            warnings=() if network else (SEPARATED,),
            notes=(note,) if settings.birth_death == "metropolis" else (),
        )
        narrowest = float((tuner.step_sizes.unsqueeze(1) * scales).min())
        return Sampling(self.ensemble, as_asked(tuning, narrowest, context), findings)


def _rescaled(tuner: Tuner, history: tuple[Ensemble, ...]) -> Tuner:
    """Move the scales towards (E ∇V²)^-½: such chains cross no coordinate's whole range."""
    old = tuner.gaussians.scales
    forces = torch.stack([past.gradients for past in history]).square().mean(0)
    # Averaged as precisions, a weight that wakes up is narrowed at once, and widens slowly.
    scales = old.pow(-2).lerp(forces, 0.3).rsqrt().clamp(min=1e-30)
    # The energy error goes as Σ (ε · scale · force)⁴, so this keeps the acceptance.
    before, after = ((each.square() * forces).norm(dim=1) for each in (old, old.minimum(scales)))
    step_sizes = tuner.step_sizes * (before / after).sqrt().nan_to_num(1.0).clamp(max=1.2)
    means = torch.stack([past.positions for past in history]).mean(0)
    return replace(tuner, gaussians=Gaussians.from_scales(means, scales), step_sizes=step_sizes)
