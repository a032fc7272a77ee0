"""A start by optimisation that stops at the typical set, not at the peak.

It is Adam with the noise that makes it a Langevin sampler at temperature 1. Without the noise a
network fits its training rows exactly and a hierarchy collapses into its funnel's neck.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.warmup import effort

# Adam's 1 − β₁ and 1 − β₂.
FRICTION, FORGETTING = 0.1, 0.01
# The first learning rate, for a network's weights or in units of the start's spread. It falls
# along a cosine to the same share of itself.
RATE = 0.02
# Steps for up to 32 particles. More share them, down to an eighth each.
STEPS = 2000


@dataclass(frozen=True)
class Descend(Stage):
    phase: ClassVar[str] = "explore"
    rates: Tensor  # (particles, dim) or (dim,), the first learning rate
    velocities: Tensor  # (particles, dim)
    squares: Tensor  # (particles, dim), the running mean of ∇V²
    length: int  # steps in all
    stride: int  # steps in a sweep
    steps: int = 0  # done

    @classmethod
    def begin(cls, start: Ensemble, sweeps: int, context: Context) -> "Descend":
        settings = context.settings
        if settings.dynamics is None:
            raise ValueError(
                f"Birth-death alone cannot move particles in these {start.dim} dimensions. "
                "Leave `dynamics` at its default."
            )
        start = start.take(slice(settings.particles))
        rates = torch.full_like(start.positions[0], RATE)
        if not effort.needs_chains(context.target):
            deviations = (start.positions - start.positions.median(0).values).abs()
            # An outlier has far to go.
            deviations = deviations.maximum(deviations.median(0).values)
            rates = RATE * deviations.where(deviations > 0, 1.0)
        length = round(STEPS * min(1.0, max(1 / 8, effort.FEWEST_PARTICLES / start.size)))
        # With minibatches the descent does the training, so a longer warm-up buys more.
        if context.target.stochastic:
            length = max(length, min(10 * context.remaining, 25 * STEPS))
        length *= settings.explore
        zeros, squares = torch.zeros_like(start.gradients), _squared(start.gradients)
        return cls(start, rates, zeros, squares, length, -(-length // sweeps))

    @property
    def done(self) -> bool:
        return self.steps == self.length

    @property
    def scales(self) -> Tensor:
        """1 / √(E ∇V²), which at equilibrium is each coordinate's sd given the others."""
        scales = 1 / (self.squares.sqrt() + self._softening)
        if self.steps:
            return scales
        # One gradient says little of a single coordinate.
        return scales.median(1, keepdim=True).values.expand_as(scales).contiguous()

    @property
    def _softening(self) -> Tensor:
        """Adam's ε. It keeps the noise of one step within a few times the rate."""
        return FRICTION**2 / 5 / self.rates

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        """Repeat u ← (1 − γ) u − γ D ∇V + γ √(2D) ξ and x ← x + u, with D = rate · scales."""
        ensemble, velocities, squares = self.ensemble, self.velocities, self.squares
        last, softening = min(self.steps + self.stride, self.length), self._softening
        for step in range(self.steps, last):
            squares = squares.lerp(_squared(ensemble.gradients), max(FORGETTING, 1 / (step + 1)))
            share = RATE + (1 - RATE) * math.cos(math.pi * step / self.length / 2) ** 2
            root = ((share * self.rates) / squares.sqrt().add_(softening)).sqrt_()
            noise = normal_like(root, context.generator).mul_(math.sqrt(2))
            push = noise.addcmul_(root, ensemble.gradients, value=-1).mul_(root)
            velocities = velocities.lerp(push, FRICTION)
            positions = ensemble.positions + velocities
            if context.boundaries is not None:
                positions = context.boundaries.fold(positions)
            proposal = Ensemble.at(positions, context.estimate)
            landed = proposal.potentials.isfinite()
            ensemble = ensemble.replaced(landed, proposal)
            velocities = velocities.mul_(landed.unsqueeze(1))
        stage = replace(self, ensemble=ensemble, velocities=velocities, squares=squares, steps=last)
        return stage, Counts()


def _squared(gradients: Tensor) -> Tensor:
    return gradients.square().clamp_(max=torch.finfo(gradients.dtype).max / 4)
