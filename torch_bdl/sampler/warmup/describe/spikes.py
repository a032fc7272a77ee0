"""Tell a spike from a mode, by descending into it.

In a spike a mixture's component shrinks onto tied data, and the density grows until rounding stops
it. Neither V nor the evidence means anything there, so a spike is left out and reported.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.describe.basins import NEGLIGIBLE

# Steps of a descent, in which each coordinate's step can grow ten-thousandfold.
DESCENT_STEPS = 30
# At a floor, rounding the position to float32 changes V by less than this.
FLAT = 0.05
# The steps of a descent to the bottom of a spike, and the factor by which the curvature then grows.
SPIKE_STEPS, NARROWING = 150, 100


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
    sizes = _roundings(points.positions)
    nudged = context.at(points.positions + sizes * normal_like(sizes, context.generator))
    rounding = 8 * torch.finfo(sizes.dtype).eps * points.potentials.abs()
    return (nudged.potentials - points.potentials).abs() < FLAT + rounding


def lead_into_spikes(start: Ensemble, scales: Tensor, context: Context) -> Tensor:
    """Return whether the Laplace mass keeps growing on a descent from each point: (points,).

    Near a mode, however narrow, the curvature stays as it is. In a funnel's neck many coordinates
    narrow, and that costs as much as V falls. In a spike V falls by far more.
    """
    end = descended(start, scales, context, SPIKE_STEPS)
    before, after = (_second_differences(points, context) for points in (start, end))
    rounding = 4 * torch.finfo(before.dtype).eps * start.potentials.abs().unsqueeze(1)
    narrowed = (after > (NARROWING * (before + rounding)).clamp(min=1)).sum(1)
    # What narrows them is the log of a scale, which is the coordinate that has gone furthest.
    shrinkage = narrowed * (end.positions - start.positions).abs().amax(1)
    return (narrowed > 0) & (start.potentials - end.potentials > shrinkage + NEGLIGIBLE)


def _second_differences(points: Ensemble, context: Context) -> Tensor:
    """Return V's curvature along each coordinate, over a few roundings of it: (points, dim)."""
    steps = _roundings(points.positions).diag_embed()
    both = points.positions.unsqueeze(1) + torch.stack([steps, -steps])
    potentials = context.at(both.flatten(0, 2)).potentials.view(2, points.size, points.dim)
    return (potentials - points.potentials.unsqueeze(1)).sum(0).nan_to_num(0, 0, 0)


def _roundings(positions: Tensor) -> Tensor:
    return 4 * torch.finfo(torch.float32).eps * (1 + positions.abs())
