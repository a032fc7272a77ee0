"""A diagonal metric for each chain, the length of a trajectory, and the spacing of hand-outs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like
from torch_bdl.core.records import Record
from torch_bdl.sampler.warmup.tune import CORRELATION

# A window's estimate is weighed against the old metric as if that came from this many sweeps.
OLD_SWEEPS = 3
# A trajectory stops where it has gone this share of the furthest squared distance that it would:
# for a Gaussian, a quarter of a period, which gives an independent draw.
REACH = 0.5
# Reaching that only after this share of the longest trajectory means that it was still going.
STILL_GOING = 0.4


@dataclass(frozen=True)
class Window(Record):
    """Sums over the sweeps since the metric last changed, each of shape (particles, dim)."""

    origin: Tensor  # subtracted from the positions, to keep their variance accurate
    offsets: Tensor
    squared_offsets: Tensor
    squared_gradients: Tensor
    squared_jumps: Tensor
    sweeps: int = 0

    @classmethod
    def open(cls, ensemble: Ensemble) -> "Window":
        zeros = torch.zeros_like(ensemble.positions)
        return cls(ensemble.positions, zeros, zeros, zeros, zeros)

    def after(self, old: Ensemble, new: Ensemble) -> "Window":
        offsets = new.positions - self.origin
        return Window(
            self.origin,
            self.offsets + offsets,
            self.squared_offsets + offsets.square(),
            self.squared_gradients + new.gradients.square(),
            self.squared_jumps + (new.positions - old.positions).square(),
            self.sweeps + 1,
        )

    @property
    def variances(self) -> Tensor:
        means = self.offsets / self.sweeps
        return (self.squared_offsets / self.sweeps - means.square()).clamp(min=0)

    def scales(self, old: Tensor, by_gradient: bool) -> Tensor:
        """Return (var x / E ∇V²)^¼, the sd of a Gaussian with independent coordinates.

        Args:
            by_gradient: Use (E ∇V²)^-½ alone, for chains that cross no coordinate's range.
        """
        curvatures = self.squared_gradients / self.sweeps
        own = (curvatures**-0.5 if by_gradient else (self.variances / curvatures) ** 0.25).log()
        # A coordinate that has not moved, or that feels no force, says nothing.
        own = own.where(own.isfinite(), old.log())
        own = own.lerp(old.log(), OLD_SWEEPS / (OLD_SWEEPS + self.sweeps))
        return _pooled(own, noise=0.5 / self.sweeps).exp()

    def separation(self) -> float:
        """Return the largest ratio, in any coordinate, of the sd between chains to that within."""
        means = self.origin + self.offsets / self.sweeps
        ratios = means.var(0, correction=0) / self.variances.mean(0)
        return float(ratios.nan_to_num(0.0).max().sqrt())

    def sweeps_to_forget(self) -> float:
        """Return the lag at which the slowest coordinate's correlation falls to `CORRELATION`."""
        particles, dim = self.origin.shape
        means = self.origin + self.offsets / self.sweeps
        variances = self.variances.mean(0) + means.var(0, correction=0)
        change = (self.squared_jumps.mean(0) / (2 * self.sweeps * variances)).nan_to_num(0.0).min()
        # The least of many noisy estimates is too low by about this share.
        noise = math.sqrt(2 * math.log(dim + 1) / (particles * self.sweeps))
        correlation = 1 - float(change) * (1 + noise)
        return max(1, math.log(CORRELATION) / math.log(min(max(correlation, 1e-9), 1 - 1e-9)))


def _pooled(log_scales: Tensor, noise: float) -> Tensor:
    """Shrink the chains' estimates together, as far as variance `noise` explains their spread."""
    levels = log_scales.mean(1, keepdim=True)
    shapes = log_scales - levels
    spread = shapes.var(0, correction=0)
    return levels + shapes.lerp(shapes.mean(0), (noise / spread).clamp(max=1))


def trajectory_steps(
    ensemble: Ensemble,
    potential: Potential,
    strides: Tensor,
    most: int,
    generator: torch.Generator,
) -> int:
    """Follow one trajectory of each chain for as long as `most` steps, and return the best number.

    Args:
        strides: Step size times scales, shape (particles, dim).
    """
    # Half a step is safely stable, so this measures the target and not the integrator.
    strides = strides / 2
    momentum, travelled = normal_like(strides, generator), torch.zeros_like(strides)
    gradients, distances = ensemble.gradients, []
    for step in range(2 * most):
        momentum = torch.addcmul(momentum, strides, gradients, value=-1.0 if step else -0.5)
        travelled = travelled + momentum
        gradients = potential(torch.addcmul(ensemble.positions, strides, travelled))[1]
        # The median ignores the chains that diverge or leave the support.
        distances.append(travelled.square().sum(1).nan_to_num(torch.inf).median())
    reached = torch.stack(distances)
    steps = 1 + int((reached >= REACH * reached.max()).int().argmax()) // 2
    return most if steps > STILL_GOING * most else steps
