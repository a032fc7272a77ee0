"""Notice where rounding shapes V, and go over to float64 if the model can be run in it."""

from dataclasses import replace

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.basins import NEGLIGIBLE
from torch_bdl.sampler.warmup.describe.levels import phase_gap

# Noise in V that is worth the slower gradient. It costs a tenth of the acceptance, and is the
# height from which a bump may pass for a barrier.
NOISE = 0.2


def checked(ensemble: Ensemble, context: Context) -> float:
    """Widen the context's frame if need be. Return the noise in V that could not be removed."""
    # Rounding far above the posterior's level of V does no harm.
    low = ensemble.potentials <= ensemble.potentials.min() + 3 * phase_gap(ensemble.dim)
    points = ensemble.take(low.nonzero().squeeze(1)[: effort.PARTICLES])
    eps = torch.finfo(context.target.dtype).eps
    nudged = context.at(points.positions * (1 + 2 * eps))
    finite = nudged.potentials.isfinite()
    jumps = (nudged.potentials - points.potentials).abs().where(finite, 0)
    # What the dtype cannot resolve even if the model's arithmetic is sound.
    forces = (points.positions * points.gradients).norm(dim=1)
    grain = eps * float((points.potentials.abs() + forces).median())
    if max(float(jumps.max()), grain) <= NOISE:
        return 0.0

    frame = context.frame
    if context.target.dtype != torch.float64 and context.enter(replace(frame, wide=True)):
        # A V that is merely steep, as in a spike or at a step, is the same in float64.
        errors = (context.potential(points.positions.double())[0] - points.potentials).nan_to_num()
        if max(float((errors - errors.median()).abs().max()), grain) <= NOISE:
            context.enter(frame)
        return 0.0
    return max(float(jumps.quantile(0.9)), grain)


def widen_if_rounding_made_a_mode(ensemble: Ensemble, context: Context) -> None:
    """Widen the frame if the lowest point is far below the others only because of rounding.

    Large terms that cancel, as in a negative binomial of huge size, can leave V thousands of nats
    too low. A spike or a narrow mode is as deep in float64.
    """
    frame, lowest = context.frame, ensemble.take(ensemble.potentials.argmin().unsqueeze(0))
    depth = float(ensemble.potentials.quantile(0.75) - lowest.potentials)
    if context.target.dtype == torch.float64 or depth < NEGLIGIBLE + 3 * phase_gap(ensemble.dim):
        return
    point = context.target.to_base(lowest.positions)
    if context.base.rounding_error(point) < -depth / 2:
        context.enter(replace(frame, wide=True))
