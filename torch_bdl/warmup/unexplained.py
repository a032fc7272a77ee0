"""Pick, from many points, the few that the known modes do not explain.

The Gaussians form a density q. Where the importance weight w = exp(−V) / q is far above its usual
value, the posterior has mass that q lacks.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians, log_sum
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.basins.barriers import find_basins
from torch_bdl.warmup.basins.groups import mean_by
from torch_bdl.warmup.basins.levels import level_range
from torch_bdl.warmup.descent import descended
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP


def unexplained(positions: Tensor, found: Found, space: Space) -> Ensemble:
    """Optimise the least explained of positions (points, dim). Return those in new basins."""
    basins, known = found.basins, found.basins.gaussians
    batches = (part for batch in positions.split(4096) for part in known.chunks(batch))
    points = Ensemble.join([_least_explained(space.at(batch), known) for batch in batches])
    points = _least_explained(points, known)
    # The first steps are short, so as not to leave a narrow basin.
    steps = known.deviations[known.nearest(points.positions)] / 10
    points = Ensemble.join([points, descended(points, steps, space, WARMUP.descent_steps // 2)])

    usual = _log_weights(basins.ensemble, known).median()
    kept = _log_weights(points, known) > usual + level_range(points.dim)
    # A mode that was missed is narrow, so if it matters it is about as deep as a known one.
    peaks = mean_by(basins.ensemble.potentials, basins.labels) - points.dim / 2
    kept &= points.potentials < peaks[basins.heavy].max() + WARMUP.negligible
    points = points.take(kept.nonzero().squeeze(1))
    if not points.size:
        return points
    # w is large in a known mode's long tail too. But V is no lower there, and meets no barrier.
    lower = points.potentials < peaks[known.nearest(points.positions)] - level_range(points.dim)
    return points.take((lower | _are_apart(points, found, space)).nonzero().squeeze(1))


def _are_apart(points: Ensemble, found: Found, space: Space) -> Tensor:
    """Return which points have a barrier between them and all known basins.

    The nearest explorers' ends count as known too, since they mark the basins that were dropped.
    """
    known, ends = found.basins.gaussians, found.ends.ensemble
    scale = known.deviations.median(0).values
    gaps = torch.cdist((points.positions / scale).double(), (ends.positions / scale).double())
    together = Ensemble.join([points, space.at(known.means), ends.take(gaps.argmin(1).unique())])
    basins = find_basins(together, known.deviations[known.nearest(together.positions)], space)
    return ~torch.isin(basins[: points.size], basins[points.size :])


def _log_weights(points: Ensemble, known: Gaussians) -> Tensor:
    return -points.potentials - log_sum(known.log_joint(points.positions))


def _least_explained(points: Ensemble, known: Gaussians) -> Ensemble:
    """Return the points of largest w, and those whose ∇V is least aligned with any Gaussian's."""
    offsets = known.whiten(points.positions)
    slopes = known.stretched(known.scales.unsqueeze(2) * points.gradients.T, 1)
    distances = offsets.square().sum(1)
    cosines = (offsets * slopes).sum(1) / (distances * slopes.square().sum(1)).sqrt()
    log_weights = -points.potentials - log_sum(known.log_terms(distances))
    scores = torch.stack([log_weights, -cosines.amax(0)]).nan_to_num(-torch.inf)
    return points.take(scores.topk(min(WARMUP.followed, points.size)).indices.unique())
