"""Tell a spike from a mode: a descent into a spike finds no floor.

In a spike a mixture's component shrinks onto tied data, and the density grows until rounding stops
it. Neither V nor the evidence means anything there, so a spike is left out and reported.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.sampler.stage import Context

# Steps of a descent, in which each coordinate's step can grow ten-thousandfold.
DESCENT_STEPS = 30
# At a floor, rounding the position to float32 changes V by less than this.
FLAT = 0.05


def descended(
    start: Ensemble, scales: Tensor, context: Context, steps: int = DESCENT_STEPS
) -> Ensemble:
    """Return the lowest point on each descent by Rprop, which needs no metric: only ∇V's signs."""
    best = now = start
    sizes, last = scales.clone(), torch.zeros_like(scales)
    for _ in range(steps):
        signs = now.gradients.sign()
        turned = signs * last
        sizes *= torch.where(turned < 0, 0.5, 1 + 0.4 * turned)
        last = signs.where(turned >= 0, 0)
        trial = context.at(torch.addcmul(now.positions, sizes, last, value=-1))
        landed = trial.potentials.isfinite()
        now, sizes = now.replaced(landed, trial), sizes.where(landed.unsqueeze(1), sizes / 4)
        best = best.replaced(now.potentials < best.potentials, now)
    return best


def at_floor(points: Ensemble, context: Context) -> Tensor:
    """Return which ends of descents are at the floor of a mode, shape (points,)."""
    sizes = 4 * torch.finfo(torch.float32).eps * (1 + points.positions.abs())
    nudged = context.at(points.positions + sizes * normal_like(sizes, context.generator))
    rounding = 8 * torch.finfo(sizes.dtype).eps * points.potentials.abs()
    return (nudged.potentials - points.potentials).abs() < FLAT + rounding
