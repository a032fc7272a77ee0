"""Detect large rounding errors in V, and ask for float64 if the model can run in it."""

from dataclasses import replace

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.problem import Problem
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.basins.levels import level_range
from torch_bdl.warmup.numbers import WARMUP


def checked(ensemble: Ensemble, trusted: Ensemble, space: Space) -> tuple[bool, float]:
    """Return whether to switch to float64, and the noise in V that remains.

    Args:
        trusted: the particles that are not in a spike. In a spike no precision is enough.
    """
    if _rounding_made_a_mode(ensemble, space):
        return _in_float64(space) is not None, 0.0
    return _noise(trusted, space)


def is_float64(target: Problem) -> bool:
    """Whether every site is in float64. Data in float64 make only the sampler's dtype so."""
    return float(target.epsilons.max()) <= torch.finfo(torch.float64).eps


def _in_float64(space: Space) -> Space | None:
    return None if is_float64(space.target) else space.in_frame(replace(space.frame, wide=True))


def _noise(ensemble: Ensemble, space: Space) -> tuple[bool, float]:
    """Measure the rounding noise in V, and try float64 if it is large. Return as `checked`."""
    # Rounding far above the posterior's level of V does no harm.
    low = ensemble.potentials <= ensemble.potentials.min() + 3 * level_range(ensemble.dim)
    points = ensemble.take(low.nonzero().squeeze(1)[: WARMUP.particles])
    epsilons = space.target.epsilons
    nudged = space.at(points.positions * (1 + 2 * epsilons))
    finite = nudged.potentials.isfinite()
    jumps = (nudged.potentials - points.potentials).abs().where(finite, 0)
    # The error from the dtype's resolution alone, even if the model's arithmetic is stable.
    forces = (epsilons * points.positions * points.gradients).norm(dim=1)
    eps = torch.finfo(space.target.dtype).eps
    resolution = float((eps * points.potentials.abs() + forces).median())
    if max(float(jumps.max()), resolution) <= WARMUP.tolerated_noise:
        return False, 0.0
    if (wide := _in_float64(space)) is None:
        return False, max(float(jumps.quantile(0.9)), resolution)
    # A V that is merely steep, as in a spike or at a step, is the same in float64.
    errors = (wide.potential(points.positions.double())[0] - points.potentials).nan_to_num()
    error = max(float((errors - errors.median()).abs().max()), resolution)
    return not error <= WARMUP.tolerated_noise, 0.0


def _rounding_made_a_mode(ensemble: Ensemble, space: Space) -> bool:
    """Whether the lowest point is far below the others only because of rounding.

    Large terms that cancel, as in a negative binomial of huge size, can leave V thousands of nats
    too low. A spike or a narrow mode is as deep in float64.
    """
    potentials, gap = ensemble.potentials, WARMUP.negligible + 3 * level_range(ensemble.dim)
    lowest = ensemble.take(potentials.argmin().unsqueeze(0))
    if is_float64(space.target) or potentials.max() - lowest.potentials < gap:
        return False
    depth = max(gap, float(potentials.quantile(0.75) - lowest.potentials))
    return space.base.rounding_error(space.target.to_base(lowest.positions)) < -depth / 2
