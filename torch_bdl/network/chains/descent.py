"""The first stage of warm-up: optimisation that ends in the typical set, not at the mode.

It is Adam with the noise that makes it a Langevin sampler at temperature 1. Without the noise a
network fits its training rows exactly.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage

# Adam's 1 − β₁ and 1 − β₂.
FRICTION, SQUARES_DECAY = 0.1, 0.01
# The initial learning rate. A cosine schedule lowers it to LEARNING_RATE².
LEARNING_RATE = 0.02
# Adam's ε. It keeps the noise of one step within a few times the learning rate.
EPSILON = FRICTION**2 / 5 / LEARNING_RATE
# The number of steps, for up to UNSHARED_PARTICLES particles. With more particles it falls in
# proportion, down to an eighth.
STEPS, UNSHARED_PARTICLES = 2000, 32
# The steps are spread over at most this many sweeps, and this fraction of those left.
MAX_SWEEPS, MAX_FRACTION = 20, 0.175


@dataclass(frozen=True)
class Descend(Stage):
    phase: ClassVar[str] = "explore"
    velocities: Tensor  # (particles, dim)
    squares: Tensor  # (particles, dim), the running mean of ∇V²
    length: int  # steps in all
    stride: int  # steps in a sweep
    steps: int = 0  # done

    @classmethod
    def begin(cls, start: Ensemble, context: Context) -> "Descend":
        settings = context.settings
        if settings.dynamics is None:
            raise ValueError(
                f"Birth-death alone cannot move particles in these {start.dim} dimensions. "
                "Leave `dynamics` at its default."
            )
        start = start.take(slice(settings.particles))
        length = round(STEPS * min(1.0, max(1 / 8, UNSHARED_PARTICLES / start.size)))
        # With minibatches this stage does all the training, so a longer warm-up gives it more
        # steps.
        if context.space.base.stochastic:
            length = max(length, min(10 * context.budget.remaining, 25 * STEPS))
        sweeps = max(1, min(MAX_SWEEPS, int(MAX_FRACTION * context.budget.remaining)))
        zeros, squares = torch.zeros_like(start.gradients), _squared(start.gradients)
        return cls(start, zeros, squares, length, stride=math.ceil(length / sweeps))

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        """Repeat u ← (1 − γ) u − γ D ∇V + γ √(2D) ξ and x ← x + u, with D = rate / √(E ∇V²)."""
        ensemble, velocities, squares = self.ensemble, self.velocities, self.squares
        last = min(self.steps + self.stride, self.length)
        for step in range(self.steps, last):
            squares = squares.lerp(_squared(ensemble.gradients), max(SQUARES_DECAY, 1 / (step + 1)))
            cosine = math.cos(math.pi * step / self.length / 2) ** 2
            rate = LEARNING_RATE * (LEARNING_RATE + (1 - LEARNING_RATE) * cosine)
            root = (rate / squares.sqrt().add_(EPSILON)).sqrt_()
            noise = normal_like(root, context.generator).mul_(math.sqrt(2))
            push = noise.addcmul_(root, ensemble.gradients, value=-1).mul_(root)
            velocities = velocities.lerp(push, FRICTION)
            proposal = Ensemble.at(
                ensemble.positions + velocities, context.space.estimates(0, context.generator)
            )
            landed = proposal.potentials.isfinite()
            ensemble = ensemble.replaced(landed, proposal)
            velocities = velocities.mul_(landed.unsqueeze(1))
        stage = replace(self, ensemble=ensemble, velocities=velocities, squares=squares, steps=last)
        return stage, Counts()

    @property
    def is_done(self) -> bool:
        return self.steps == self.length

    @property
    def scales(self) -> Tensor:
        """1 / √(E ∇V²). At equilibrium that is each coordinate's sd given the others."""
        scales = 1 / (self.squares.sqrt() + EPSILON)
        if not self.steps:  # One gradient is too noisy to give each coordinate a scale.
            scales = scales.median(1, keepdim=True).values.expand_as(scales).contiguous()
        return scales


def _squared(gradients: Tensor) -> Tensor:
    return gradients.square().clamp_(max=torch.finfo(gradients.dtype).max / 4)
