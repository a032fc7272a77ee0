"""Group the Gaussians into modes, and estimate the weight of the modes that were missed."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.core.gaussians import Gaussians, Partition
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.sweep import sweep
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup.basins.barriers import find_basins
from torch_bdl.warmup.basins.basins import Basins, capacity
from torch_bdl.warmup.basins.groups import connected, sum_by
from torch_bdl.warmup.found import Found, unseen
from torch_bdl.warmup.numbers import WARMUP


def partition(
    gaussians: Gaussians,
    points: Ensemble,
    space: Space,
    generator: torch.Generator,
    barrier: float = WARMUP.mode_barrier,
) -> Partition:
    """Group Gaussians that overlap on `points` (at equilibrium), or have no barrier between."""
    own = torch.arange(len(gaussians), device=points.positions.device)
    if len(gaussians) == 1:
        return Partition(gaussians, own, 1)
    chunks = gaussians.chunks(points.positions)
    log_shares = torch.cat([gaussians.log_responsibilities(chunk) for chunk in chunks], 1)
    shares = torch.where(log_shares > -20, log_shares.exp(), 0)  # (gaussians, points)

    basins = _basins(gaussians, own, barrier, space, generator)
    joined = _overlapping_pairs(shares, points) | (basins == basins.unsqueeze(1))
    # A Gaussian that holds hardly a particle, and whose mean is no peak, was fitted to outliers.
    slopes = gaussians.metric(own).whiten(space.at(gaussians.means).gradients)
    stray = (shares.mean(1) < 1 / WARMUP.particles) & (slopes.square().sum(1) > gaussians.dim)
    # It joins the heaviest, unless it is part of another mode already: it must not link the two.
    groups = connected(joined)
    joined[shares.sum(1).argmax()] |= ~torch.isin(groups, groups[~stray])
    modes = connected(joined)
    return Partition(gaussians, modes, int(modes.max()) + 1)


def joined_by_crossings(
    modes: Partition, history: Sequence[Tensor], both_ways: bool = True
) -> Partition:
    """Merge the modes between which the local move carried particles in `history`."""
    visits = torch.stack([modes.assign(positions) for positions in history])
    crossed = visits.new_zeros(modes.count, modes.count, dtype=torch.bool)
    crossed[visits[:-1], visits[1:]] = True
    groups = connected(crossed & crossed.T if both_ways else crossed)
    return Partition(modes.gaussians, groups[modes.modes], int(groups.max()) + 1)


def joined_by_local_move(
    modes: Partition, particles: Ensemble, tuning: Tuning, context: Context
) -> Partition:
    """Join each mode to the one that its particles most often move to, if they do so freely.

    A funnel's tail or a piece of a ridge is no mode: another seed would cut it elsewhere.
    """
    history = _local_history(particles, replace(tuning, marginals=()), context)
    visits = torch.stack([modes.assign(positions) for positions in history])
    pairs = visits[:-1] * modes.count + visits[1:]
    moves = torch.bincount(pairs.flatten(), minlength=modes.count**2).view(modes.count, -1)
    most, destinations = (moves - moves.diag().diag()).max(1, keepdim=True)
    free = most > WARMUP.free_crossing * moves.sum(1, keepdim=True)
    groups = connected(torch.zeros_like(moves, dtype=torch.bool).scatter(1, destinations, free))
    return Partition(modes.gaussians, groups[modes.modes], int(groups.max()) + 1)


def _local_history(particles: Ensemble, tuning: Tuning, context: Context) -> list[Tensor]:
    """Return the particles' images over some sweeps without birth-death."""
    space, generator, epoch = context.space, context.generator, context.budget.epoch
    tuning, history = replace(tuning, birth_death=None), []
    particles = particles.take(slice(WARMUP.particles))
    for _ in range(2 * WARMUP.round):
        history.append(space.symmetry.in_own_copy(particles.positions))
        particles = sweep(particles, tuning, space, generator, epoch)[0].particles
    return history


def missing_weight(
    found: Found, modes: Partition, particles: Ensemble, tuning: Tuning | None, context: Context
) -> float:
    """Return the estimated weight of the modes that the search missed or had no room for.

    A mode that the local move reaches need not be found by any start. So if `tuning` is given, the
    particles run some more sweeps, and the modes that they cross between count as one.
    """
    basins = found.basins
    # If most of the surveyed basins were false or light, assume that the dropped ones were too.
    lost = basins.lost * (2 * len(basins) > capacity(context.budget))
    if not (context.settings.explore and basins.ages.any()):  # There was no search, or no survey.
        return lost
    missing = _unseen(basins, modes)
    if tuning and missing > WARMUP.unseen_limit and modes.count > 1:
        history = _local_history(particles, tuning, context)
        missing = _unseen(basins, joined_by_crossings(modes, history))
    return missing + max(lost, found.scattered * found.trapped)


def _unseen(basins: Basins, modes: Partition) -> float:
    """Estimate the missed weight from hits per final mode, since one mode may be many basins."""
    found, fitted, count = basins.gaussians, modes.gaussians, modes.count
    nodes = torch.arange(count + len(found), device=modes.modes.device)
    joined = torch.zeros(len(nodes), len(nodes), dtype=torch.bool, device=nodes.device)
    joined[modes.modes, count + found.nearest(fitted.means)] = True
    joined[nodes[count:], modes.assign(found.means)] = True
    groups = connected(joined)
    size = int(groups.max()) + 1
    weights = sum_by(fitted.weights, groups[modes.modes], size)
    return unseen(weights, sum_by(basins.sightings, groups[count:], size))


def _basins(
    gaussians: Gaussians, own: Tensor, barrier: float, space: Space, generator: torch.Generator
) -> Tensor:
    """Return the basin of each Gaussian's mean."""
    # A line between two means may leave a curved ridge, so add draws to fill the gap between them.
    labels = own.repeat(9)
    metric, means = gaussians.metric(labels), gaussians.means[labels]
    offsets = metric.velocity(normal_like(means, generator))
    offsets[: len(own)] = 0
    places = space.at(means + offsets)
    basins = find_basins(places, gaussians.deviations[labels], space, barrier)
    return basins[: len(own)]


def _overlapping_pairs(shares: Tensor, points: Ensemble) -> Tensor:
    """Return which pairs overlap much, or have a border at which V is as low as within them."""
    overlap, counts = shares @ shares.T, shares.sum(1).clamp(min=1)
    met = overlap > WARMUP.mode_overlap * counts.outer(counts).sqrt()
    claim, neighbour = (overlap - overlap.diag().diag()).max(1)
    met[torch.arange(len(met), device=met.device), neighbour] |= (
        claim > WARMUP.absorbed_share * counts
    )

    energies = points.potentials - points.potentials.min()
    within = shares @ energies / counts
    rise = (shares * energies) @ shares.T / overlap - within.minimum(within.unsqueeze(1))
    # A point on the border has r_j r_k = 1/4. Its V lacks the mean contribution, 1/2, of the
    # direction across the border.
    noise = (points.dim / 2 / (4 * overlap)).sqrt()
    return met | ((overlap > 1) & (rise + noise < WARMUP.mode_barrier - 0.25))
