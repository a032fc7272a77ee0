"""Decide which Gaussians are pieces of one mode."""

import torch
from torch import Tensor

from torch_bdl.ensemble import Ensemble
from torch_bdl.modes import Gaussians, Partition
from torch_bdl.stage import Context
from torch_bdl.warmup.basins import find_basins, inside
from torch_bdl.warmup.fit import chunk_size

# Two peaks are two modes if the density between them falls to half of the lower one's.
BARRIER = 0.7
# Σ r_j r_k over the geometric mean of the two counts. Two equal Gaussians have this at 3.5
# standard deviations apart, which is also where the dip between them reaches the barrier.
OVERLAP = 0.06
# A light Gaussian joins the neighbour that has a claim on this share of its points.
ENGULFED = 0.15


def partition(gaussians: Gaussians, points: Ensemble, context: Context) -> Partition:
    """Join Gaussians that meet among `points` at equilibrium, or have no barrier between."""
    own = torch.arange(len(gaussians), device=points.positions.device)
    if len(gaussians) == 1:
        return Partition(gaussians, own, 1)
    means = inside(gaussians.means, context)
    peaks, scale = Ensemble.at(means, context.potential), gaussians.scales.median(0).values
    basins = find_basins(peaks, gaussians.metric(own), scale, BARRIER, context)

    joined = _meet(gaussians, points) | (basins == basins.unsqueeze(1))
    reach = (joined | joined.T).to(means.dtype)
    for _ in range(len(gaussians).bit_length()):
        reach = (reach @ reach).clamp(max=1)
    firsts, modes = reach.argmax(1).unique(return_inverse=True)
    return Partition(gaussians, modes, len(firsts))


def _meet(gaussians: Gaussians, points: Ensemble) -> Tensor:
    """Return which pairs overlap much, or have a border at which V is as low as within them."""
    chunks = points.positions.split(chunk_size(gaussians))
    log_shares = torch.cat([gaussians.log_responsibilities(chunk) for chunk in chunks], 1)
    shares = torch.where(log_shares > -20, log_shares.exp(), 0)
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
