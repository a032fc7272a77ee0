"""Fit a partial non-centring for each member of a hierarchy, to remove its funnel."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.centring import Centring, Hierarchy, conditional
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.groups import mean_by
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import spread_of
from torch_bdl.warmup.tune.tuner import Tuner


def recentred(basins: Basins, typical: Tensor, space: Space) -> tuple[Basins, Space] | None:
    """Return a better space and the basins in it, or None if there is none.

    Args:
        typical: recent positions in the heaviest basin, shape (points, dim).
    """
    old, frame = space.target, space.frame
    # A near symmetry acts on the model's own coordinates.
    hierarchy = None if space.symmetry.approximate else old.hierarchy(typical)
    if hierarchy is None or len(typical) < 2:
        return None
    centring = fitted(hierarchy)
    # The funnel that remains in the present coordinates.
    left = _log_volumes(hierarchy, centring) - _log_volumes(hierarchy, frame.centring)
    if not left.var() > WARMUP.funnel_variance * old.dim:
        return None
    if (new := space.in_frame(replace(frame, centring=centring))) is None:
        return None
    positions = new.target.from_base(old.to_base(basins.ensemble.positions))
    members = Ensemble.at(positions, new.potential)
    if not members.potentials.isfinite().all():
        return None
    means = mean_by(positions, basins.labels)
    scales = spread_of(new.target.from_base(old.to_base(typical))).expand_as(means)
    tuner = Tuner.begin(Gaussians.from_scales(means, scales, new.period))
    basins = replace(basins, ensemble=members, tuner=tuner, ages=torch.zeros_like(basins.ages))
    return basins.weighed([members]), new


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
