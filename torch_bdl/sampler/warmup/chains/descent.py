"""A start by optimisation that stops at the typical set, not at the peak.

It is Adam with the noise that makes it a Langevin sampler at temperature 1. Without the noise a
network fits its training rows exactly and a hierarchy collapses into its funnel's neck.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential, normal_like
from torch_bdl.core.records import Record

# Adam's 1 − β₁ and 1 − β₂.
FRICTION, FORGETTING = 0.1, 0.01
# The rate falls along a cosine to this share of its first value.
LAST_RATE = 0.02
# Adam's ε, over the rate. It keeps the noise of one step within a few times the rate.
SOFTENING = 0.002


@dataclass(frozen=True)
class Descent(Record):
    rates: Tensor  # (particles, dim) or (dim,), the first learning rate
    velocities: Tensor  # (particles, dim)
    squares: Tensor  # (particles, dim), the running mean of ∇V²
    length: int  # steps in all
    steps: int = 0  # done

    @classmethod
    def begin(cls, ensemble: Ensemble, rates: Tensor, length: int) -> "Descent":
        return cls(
            rates, torch.zeros_like(ensemble.gradients), _squared(ensemble.gradients), length
        )

    @property
    def scales(self) -> Tensor:
        """1 / √(E ∇V²), which at equilibrium is each coordinate's sd given the others."""
        return 1 / (self.squares.sqrt() + SOFTENING / self.rates)

    def moved(
        self,
        ensemble: Ensemble,
        potential: Potential,
        steps: int,
        boundaries: Boundaries | None,
        generator: torch.Generator,
    ) -> tuple[Ensemble, "Descent"]:
        """Repeat u ← (1 − γ) u − γ D ∇V + γ √(2D) ξ and x ← x + u, with D = rate · scales."""
        velocities, squares = self.velocities, self.squares
        last, softening = min(self.steps + steps, self.length), SOFTENING / self.rates
        for step in range(self.steps, last):
            squares = squares.lerp(_squared(ensemble.gradients), max(FORGETTING, 1 / (step + 1)))
            share = LAST_RATE + (1 - LAST_RATE) * math.cos(math.pi * step / self.length / 2) ** 2
            root = ((share * self.rates) / squares.sqrt().add_(softening)).sqrt_()
            noise = normal_like(root, generator).mul_(math.sqrt(2))
            push = noise.addcmul_(root, ensemble.gradients, value=-1).mul_(root)
            velocities = velocities.lerp(push, FRICTION)
            positions = ensemble.positions + velocities
            if boundaries is not None:
                positions = boundaries.fold(positions)
            proposal = Ensemble.at(positions, potential)
            landed = proposal.potentials.isfinite()
            ensemble = ensemble.replaced(landed, proposal)
            velocities = velocities.mul_(landed.unsqueeze(1))
        return ensemble, Descent(self.rates, velocities, squares, self.length, last)


def _squared(gradients: Tensor) -> Tensor:
    return gradients.square().clamp_(max=torch.finfo(gradients.dtype).max / 4)
