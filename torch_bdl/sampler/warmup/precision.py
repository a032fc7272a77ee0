"""Detect large rounding errors in V, and switch to float64 if the model can run in it."""

from dataclasses import replace

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.stage import Context, Problem
from torch_bdl.sampler.warmup.basins.levels import level_range
from torch_bdl.sampler.warmup.numbers import WARMUP


def checked(ensemble: Ensemble, trusted: Ensemble, context: Context) -> float:
    """Switch the context's frame to float64 if needed. Return the noise in V that remains.

    Args:
        trusted: the particles that are not in a spike. In a spike no precision is enough.
    """
    if _rounding_made_a_mode(ensemble, context):
        context.enter(replace(context.frame, wide=True))
        return 0.0
    return _noise(trusted, context)


def is_float64(target: Problem) -> bool:
    """Whether every site is in float64. Data in float64 make only the sampler's dtype so."""
    return float(target.epsilons.max()) <= torch.finfo(torch.float64).eps


def _noise(ensemble: Ensemble, context: Context) -> float:
    """Measure the rounding noise in V, and try float64 if it is large. Return what remains."""
    # Rounding far above the posterior's level of V does no harm.
    low = ensemble.potentials <= ensemble.potentials.min() + 3 * level_range(ensemble.dim)
    points = ensemble.take(low.nonzero().squeeze(1)[: WARMUP.particles])
    epsilons = context.target.epsilons
    nudged = context.at(points.positions * (1 + 2 * epsilons))
    finite = nudged.potentials.isfinite()
    jumps = (nudged.potentials - points.potentials).abs().where(finite, 0)
    # The error from the dtype's resolution alone, even if the model's arithmetic is stable.
    forces = (epsilons * points.positions * points.gradients).norm(dim=1)
    eps = torch.finfo(context.target.dtype).eps
    resolution = float((eps * points.potentials.abs() + forces).median())
    if max(float(jumps.max()), resolution) <= WARMUP.tolerated_noise:
        return 0.0

    frame = context.frame
    if not is_float64(context.target) and context.enter(replace(frame, wide=True)):
        # A V that is merely steep, as in a spike or at a step, is the same in float64.
        errors = (context.potential(points.positions.double())[0] - points.potentials).nan_to_num()
        if max(float((errors - errors.median()).abs().max()), resolution) <= WARMUP.tolerated_noise:
            context.enter(frame)
        return 0.0
    return max(float(jumps.quantile(0.9)), resolution)


def _rounding_made_a_mode(ensemble: Ensemble, context: Context) -> bool:
    """Whether the lowest point is far below the others only because of rounding.

    Large terms that cancel, as in a negative binomial of huge size, can leave V thousands of nats
    too low. A spike or a narrow mode is as deep in float64.
    """
    potentials, gap = ensemble.potentials, WARMUP.negligible + 3 * level_range(ensemble.dim)
    lowest = ensemble.take(potentials.argmin().unsqueeze(0))
    if is_float64(context.target) or potentials.max() - lowest.potentials < gap:
        return False
    depth = max(gap, float(potentials.quantile(0.75) - lowest.potentials))
    return context.base.rounding_error(context.target.to_base(lowest.positions)) < -depth / 2
