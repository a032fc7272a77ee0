"""Decide which Gaussians are pieces of one mode."""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.core.gaussians import Gaussians, Partition
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.describe.barriers import cool, find_basins
from torch_bdl.sampler.warmup.describe.groups import connected
from torch_bdl.sampler.warmup.describe.levels import phase_gap

# Two peaks are two modes if the density between them falls to half of the lower one's.
BARRIER = 0.7
# Σ r_j r_k over the geometric mean of the two counts. Two equal Gaussians have this at 3.5
# standard deviations apart, which is also where the dip between them reaches the barrier.
OVERLAP = 0.06
# A light Gaussian joins the neighbour that has a claim on this share of its points.
ENGULFED = 0.15
# The line between two means leaves a bent ridge. Draws from each Gaussian are stepping stones.
STONES = 8
# A Gaussian with less than this share of the points may be a stray.
STRAY = 0.002


def partition(gaussians: Gaussians, points: Ensemble, context: Context) -> Partition:
    """Join Gaussians that meet among `points` at equilibrium, or have no barrier between."""
    own = torch.arange(len(gaussians), device=points.positions.device)
    if len(gaussians) == 1:
        return Partition(gaussians, own, 1)
    chunks = gaussians.chunks(points.positions)
    log_shares = torch.cat([gaussians.log_responsibilities(chunk) for chunk in chunks], 1)
    shares = torch.where(log_shares > -20, log_shares.exp(), 0)  # (gaussians, points)

    basins = _basins(gaussians, own, context)
    joined = _meet(shares, points) | (basins == basins.unsqueeze(1))
    joined[own, _hosts(gaussians, own, shares, context)] = True
    modes = connected(joined)
    return Partition(gaussians, modes, int(modes.max()) + 1)


def _basins(gaussians: Gaussians, own: Tensor, context: Context) -> Tensor:
    """Return the basin of each Gaussian's mean."""
    labels = own.repeat(1 + STONES)
    metric, means = gaussians.metric(labels), gaussians.means[labels]
    offsets = metric.velocity(normal_like(means, context.generator))
    offsets[: len(own)] = 0
    places = context.at(means + offsets)
    scale = gaussians.deviations.median(0).values
    return find_basins(places, metric, scale, context, BARRIER)[: len(own)]


def _hosts(gaussians: Gaussians, own: Tensor, shares: Tensor, context: Context) -> Tensor:
    """Return each Gaussian's own index, or for a stray that of the nearest one that is none.

    A stray was fitted to a few outliers. It holds next to no points, and its mean is no peak.
    """
    means = context.at(gaussians.means)
    cold = cool(means, gaussians.metric(own), context)
    stray = (shares.mean(1) < STRAY) & (means.potentials > cold.potentials + phase_gap(means.dim))
    claims = gaussians.log_joint(cold.positions).masked_fill(stray.unsqueeze(1), -torch.inf)
    return torch.where(stray, claims.argmax(0), own)


def _meet(shares: Tensor, points: Ensemble) -> Tensor:
    """Return which pairs overlap much, or have a border at which V is as low as within them."""
    overlap, counts = shares @ shares.T, shares.sum(1).clamp(min=1)
    met = overlap > OVERLAP * counts.outer(counts).sqrt()
    claim, neighbour = (overlap - overlap.diag().diag()).max(1)
    met[torch.arange(len(met), device=met.device), neighbour] |= claim > ENGULFED * counts

    energies = points.potentials - points.potentials.min()
    within = shares @ energies / counts
    rise = (shares * energies) @ shares.T / overlap - within.minimum(within.unsqueeze(1))
    # A point on the border has r_j r_k = 1/4. It lacks the half unit of heat across the border.
    noise = (points.dim / 2 / (4 * overlap)).sqrt()
    return met | ((overlap > 1) & (rise + noise < BARRIER - 0.25))
