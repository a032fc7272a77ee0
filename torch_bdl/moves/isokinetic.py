"""Isokinetic dynamics: the force changes the direction of the momentum, but not its length.

In ordinary HMC, one trajectory can change V only by as much as the kinetic energy varies, about
√dim. A hierarchical scale changes V by about dim, so it moves by a random walk. Here V can change
by any amount. With a Metropolis test this is the microcanonical sampler of Robnik, Cohn-Gordon and
Seljak (2025).
"""

import math

import torch
from torch import Tensor

# The lower limit of a logarithm's argument in `kick`. If the momentum is almost exactly opposite to
# the force, rounding could make that argument 0, and the work −∞.
MIN_LOG_ARGUMENT = 1e-6


class Isokinetic:
    """A momentum p = √d u, where u is a unit vector, uniform at first. It needs dimension d ≥ 2.

    The equation of motion is u̇ = −(I − u uᵀ) Lᵀ∇V √d / (d − 1).
    """

    CHANGED_BY_KICK: tuple[str, ...] = ("values", "logs")

    def __init__(self, noise: Tensor) -> None:
        self.dim = noise.shape[1]
        self.values = self._rescaled(noise.clone())
        self.logs = noise.new_zeros(len(noise), 1)  # the work so far, divided by d − 1

    def kick(self, slope: Tensor, duration: Tensor) -> None:
        """Solve the equation of motion exactly for a constant force, in an overflow-safe form."""
        steepness = torch.linalg.vector_norm(slope, dim=1, keepdim=True).clamp_(min=1e-20)
        rapidity = (duration * steepness).mul_(math.sqrt(self.dim) / (self.dim - 1))
        # 1 − the cosine of the angle between the momentum and the force
        against = (
            (self.values * slope).sum(1, True).div_(steepness).div_(math.sqrt(self.dim)).add_(1)
        )
        change = rapidity.neg().expm1_()
        bend = against * change
        self.logs += (
            (bend * (change + 2)).div_(2).clamp_(min=MIN_LOG_ARGUMENT - 1).log1p_().add_(rapidity)
        )
        pull = (bend + 2).mul_(change).div_(steepness)
        kept = self.values * (change + 1)
        self.values = self._rescaled(kept.addcmul_(pull, slope, value=math.sqrt(self.dim) / 2))

    def turn(self, noise: Tensor) -> None:
        """Partly refresh the direction: add noise, then restore the length."""
        self.values = self._rescaled(self.values + noise)

    def work(self) -> Tensor:
        return (self.dim - 1) * self.logs.squeeze(1)

    def _rescaled(self, rows: Tensor) -> Tensor:
        lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
        return rows.div_(lengths.div_(math.sqrt(self.dim)))
