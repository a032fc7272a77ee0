"""Fit a partial non-centring for each member of a hierarchy, to remove its funnel."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.frame import Centring, Hierarchy, conditional
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.basins.basins import Basins
from torch_bdl.sampler.warmup.basins.groups import mean_by
from torch_bdl.sampler.warmup.numbers import WARMUP
from torch_bdl.sampler.warmup.starts import spread_of
from torch_bdl.sampler.warmup.tune.tuner import Tuner


def recentred(basins: Basins, typical: Tensor, context: Context) -> Basins | None:
    """Enter a better frame and return the basins in it, or None if there is none.

    Args:
        typical: recent positions in the heaviest basin, shape (points, dim).
    """
    old, frame = context.target, context.frame
    hierarchy = old.hierarchy(typical)
    if hierarchy is None or len(typical) < 2:
        return None
    centring = fitted(hierarchy)
    # The funnel that remains in the present coordinates.
    left = _log_volumes(hierarchy, centring) - _log_volumes(hierarchy, frame.centring)
    if not left.var() > WARMUP.funnel_variance * old.dim or not context.enter(
        replace(frame, centring=centring)
    ):
        return None
    positions = context.target.from_base(old.to_base(basins.ensemble.positions))
    members = Ensemble.at(positions, context.potential)
    if not members.potentials.isfinite().all():
        context.enter(frame)
        return None
    means = mean_by(positions, basins.labels)
    scales = spread_of(context.target.from_base(old.to_base(typical))).expand_as(means)
    tuner = Tuner.begin(Gaussians.from_scales(means, scales, context.period))
    return replace(
        basins, ensemble=members, tuner=tuner, ages=torch.zeros_like(basins.ages)
    ).weighed([members])


def fitted(hierarchy: Hierarchy) -> Centring:
    """Maximise the members' likelihood given their priors, by bisection in each one's log p."""
    values, locations, scales = (part.double() for part in hierarchy)
    centres = values.mean(0)
    values, locations = values - centres, locations - centres
    logs = -values.var(0).clamp(min=1e-60).log() - 2
    for halving in range(12):
        precisions = logs.exp()
        shifts, deviations = conditional(locations, scales, precisions, torch.zeros_like(logs))
        means, variances = locations + shifts, deviations.square()
        pulls = (values - means).sum(0) / variances.sum(0)
        excess = (means + variances * pulls).square() + variances - values.square()
        logs = logs + excess.sum(0).sign() * 4 / 2**halving
    dtype = hierarchy.values.dtype
    return Centring(precisions.to(dtype), (pulls + precisions * centres).to(dtype))


def _log_volumes(hierarchy: Hierarchy, centring: Centring | None) -> Tensor:
    if centring is None:
        return torch.zeros_like(hierarchy.values[:, 0])
    factors = centring.precisions, centring.pulls
    return conditional(hierarchy.locations, hierarchy.scales, *factors)[1].log().sum(1)
