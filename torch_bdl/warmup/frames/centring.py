"""Fit a partial non-centring for each member of a hierarchy, to remove its funnel."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.centring import Centring, Conditional, Hierarchy, Intercepts
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.groups import mean_by
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import spread_of
from torch_bdl.warmup.tune.fit import refit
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
    centring = with_shifts(fitted(hierarchy), hierarchy, old.to_base(typical))
    if not _leaves_a_funnel(hierarchy, centring, frame.centring, old.dim):
        return None
    if (new := space.in_frame(replace(frame, centring=centring))) is None:
        return None
    positions = new.target.from_base(old.to_base(basins.ensemble.positions))
    members = Ensemble.at(positions, new.potential)
    if not members.potentials.isfinite().all():
        return None
    # Every basin begins with the shape of the typical points.
    points = new.at(new.target.from_base(old.to_base(typical)))
    centre, scales = points.positions.mean(0, True), spread_of(points.positions).unsqueeze(0)
    first, zeros = Gaussians.from_scales(centre, scales, new.period), torch.zeros_like
    shape = refit(first, points, zeros(points.potentials, dtype=torch.long), walls=new.walls)[0]
    shapes = shape.take(zeros(basins.ages, dtype=torch.long))
    tuner = Tuner.begin(replace(shapes, means=mean_by(positions, basins.labels)))
    basins = replace(basins, ensemble=members, tuner=tuner, ages=torch.zeros_like(basins.ages))
    return basins.weighed([members]), new


def fitted(hierarchy: Hierarchy) -> Centring:
    """Maximise the members' likelihood given their priors, by bisection in each one's log p."""
    values, locations, scales = (part.double() for part in hierarchy[:3])
    centres = values.mean(0)
    values, locations = values - centres, locations - centres
    logs = -values.var(0).clamp(min=1e-60).log() - 2
    for halving in range(12):
        precisions = logs.exp()
        given = Conditional(locations, scales, Centring(precisions, 0 * logs), hierarchy.total)
        means, variances = locations + given.means, given.deviations.square()
        pulls = (values - means).sum(0) / variances.sum(0)
        excess = (means + variances * pulls).square() + variances - values.square()
        logs = logs + excess.sum(0).sign() * 4 / 2**halving
    dtype = hierarchy.values.dtype
    return Centring(precisions.to(dtype), (pulls + precisions * centres).to(dtype))


def with_shifts(plain: Centring, hierarchy: Hierarchy, points: Tensor) -> Centring:
    """Let the effects shift whose members are likelier so, and fit the intercepts that follow.

    Args:
        points: the hierarchy's points in the model's own coordinates, shape (points, dim).
    """
    values, locations, total = hierarchy.values, hierarchy.locations, hierarchy.total
    weights = 1 / values.var(0)
    weights = weights / total(weights)
    shifts = total(weights * (values - values.mean(0)))
    within = fitted(hierarchy._replace(values=values - shifts, locations=locations - shifts))
    # Taking out the estimated shift also took out a part of each member's own variance.
    precisions, pulls = within.precisions * (1 - weights), within.pulls * (1 - weights)

    best, scores = torch.zeros_like(weights), _log_likelihoods(hierarchy, plain)
    for ratio in WARMUP.shift_variances:
        variances = ratio * shifts.var(0)
        new = _log_likelihoods(hierarchy, Centring(precisions, pulls, variances))
        better = new > scores + WARMUP.shift_gain
        best, scores = variances.where(better, best), new.where(better, scores)
    if not (shifting := best > 0).any():
        return plain
    precisions = precisions.where(shifting, plain.precisions)
    rows = hierarchy.effects[shifting].unique().unsqueeze(1) == hierarchy.effects
    intercepts = _intercepts(hierarchy, rows * (precisions / total(precisions)), points)
    return Centring(precisions, pulls.where(shifting, plain.pulls), best, intercepts)


def _intercepts(hierarchy: Hierarchy, weights: Tensor, points: Tensor) -> Intercepts | None:
    """Regress the possible intercepts on the mean offsets that `weights` give."""
    columns = hierarchy.intercepts
    if not len(columns) or len(points) < WARMUP.split_points_per_dim * len(weights):
        return None
    means = ((hierarchy.values - hierarchy.locations) @ weights.T).double()
    values, anchors = points[:, columns].double(), points[:, columns].mean(0)
    slopes = torch.linalg.pinv(means - means.mean(0)) @ (values - anchors)
    return Intercepts(columns, anchors, slopes.T.to(weights.dtype), weights)


def _conditional(hierarchy: Hierarchy, centring: Centring) -> Conditional:
    return Conditional(hierarchy.locations, hierarchy.scales, centring, hierarchy.total)


def _log_likelihoods(hierarchy: Hierarchy, centring: Centring) -> Tensor:
    """Return for each member the mean log density of its effect, up to a constant."""
    given = _conditional(hierarchy, centring)
    z = given.standardised(hierarchy.values - hierarchy.locations)
    return hierarchy.total(-(z.square() / 2 + given.log_widths()).mean(0))


def _leaves_a_funnel(hierarchy: Hierarchy, best: Centring, now: Centring | None, dim: int) -> bool:
    """Whether the present coordinates' widths vary much more than those of the `best` ones."""

    def log_widths(centring: Centring | None) -> tuple[Tensor, Tensor]:
        """Return those of the whole hierarchy (points,), and along each member's shift."""
        if centring is None:
            return torch.zeros_like(hierarchy.values[:, 0]), torch.zeros_like(hierarchy.values)
        given = _conditional(hierarchy, centring)
        stretches = 1 if given.stretches is None else given.stretches
        return given.log_widths().sum(1), (stretches * given.deviations).log()

    (volumes, shifts), (own_volumes, own_shifts) = log_widths(best), log_widths(now)
    if (volumes - own_volumes).var() > WARMUP.funnel_variance * dim:
        return True
    # A shift is only one direction, but the data confine it to a narrow ridge.
    varies = (shifts - own_shifts).std(0) > WARMUP.ridge_variation
    return best.variances is not None and bool((varies & (best.variances > 0)).any())
