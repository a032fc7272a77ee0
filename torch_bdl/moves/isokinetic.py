"""Momentum of constant length: the force turns it, and a thermostat takes up the work.

A Newtonian trajectory can change V by no more than its kinetic energy varies, about √dim, so a
hierarchy's scales, on which V depends dim times over, move by a random walk. Here V is free to
change by any amount. With a Metropolis test this is the microcanonical sampler of Robnik,
Cohn-Gordon and Seljak (2025).
"""

import math

import torch
from torch import Tensor

# Nearer than this to head on, the angle is lost to rounding, and the work would come out as −∞.
HEAD_ON = 1e-6


class Isokinetic:
    """u̇ = −(I − u uᵀ) Lᵀ∇V √d / (d − 1) for p = √d u, from a uniform u. It needs d ≥ 2."""

    CHANGED_BY_KICK: tuple[str, ...] = ("values", "logs")

    def __init__(self, noise: Tensor) -> None:
        self.dim = noise.shape[1]
        self.values = self._rescaled(noise.clone())
        self.logs = noise.new_zeros(len(noise), 1)  # the work, over d − 1

    def kick(self, slope: Tensor, duration: Tensor) -> None:
        """Solve that exactly for a constant force, in a form that cannot overflow."""
        steepness = torch.linalg.vector_norm(slope, dim=1, keepdim=True).clamp_(min=1e-20)
        rapidity = (duration * steepness).mul_(math.sqrt(self.dim) / (self.dim - 1))
        # 1 − the cosine of the angle between the momentum and the force
        against = (
            (self.values * slope).sum(1, True).div_(steepness).div_(math.sqrt(self.dim)).add_(1)
        )
        change = rapidity.neg().expm1_()
        bend = against * change
        self.logs += (bend * (change + 2)).div_(2).clamp_(min=HEAD_ON - 1).log1p_().add_(rapidity)
        pull = (bend + 2).mul_(change).div_(steepness)
        kept = self.values * (change + 1)
        self.values = self._rescaled(kept.addcmul_(pull, slope, value=math.sqrt(self.dim) / 2))

    def turn(self, noise: Tensor) -> None:
        self.values = self._rescaled(self.values + noise)

    def work(self) -> Tensor:
        return (self.dim - 1) * self.logs.squeeze(1)

    def _rescaled(self, rows: Tensor) -> Tensor:
        lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
        return rows.div_(lengths.div_(math.sqrt(self.dim)))
