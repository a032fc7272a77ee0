"""Fit a partial non-centring for each member of a hierarchy, to remove its funnel."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.centring import Centring, Conditional, Hierarchy
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.groups import mean_by
from torch_bdl.warmup.frames.intercepts import fitted_intercepts
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.fit import one_gaussian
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
    centring = with_shifts(fitted(hierarchy), hierarchy)
    if not _leaves_a_funnel(hierarchy, centring, frame.centring, old.dim):
        return None
    intercepts = fitted_intercepts(centring, hierarchy, old.to_base(typical), space)
    centring = replace(centring, intercepts=intercepts)
    if (new := space.in_frame(replace(frame, centring=centring))) is None:
        return None
    positions = new.target.from_base(old.to_base(basins.ensemble.positions))
    members = Ensemble.at(positions, new.potential)
    if not members.potentials.isfinite().all():
        return None
    # Every basin begins with the shape of the typical points.
    shape = one_gaussian(new.at(new.target.from_base(old.to_base(typical))), new.period, new.walls)
    shapes = shape.take(torch.zeros_like(basins.ages, dtype=torch.long))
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


def with_shifts(plain: Centring, hierarchy: Hierarchy) -> Centring:
    """Let those effects shift whose members are likelier so."""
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
    return Centring(precisions, pulls.where(shifting, plain.pulls), best)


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
