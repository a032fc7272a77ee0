"""Decide which Gaussians are pieces of one mode."""

import torch
from torch import Tensor

from torch_bdl.ensemble import Ensemble
from torch_bdl.modes import Gaussians, Partition
from torch_bdl.stage import Context
from torch_bdl.warmup.basins import find_basins

# Two peaks are two modes if the density between them falls to half of the lower one's.
BARRIER = 0.7
# Σ r_j r_k over the geometric mean of the two counts. Two equal Gaussians have this at 3.5
# standard deviations apart, which is also where the dip between them reaches the barrier.
OVERLAP = 0.06
# A light Gaussian joins the neighbour that has a claim on this share of its points.
ENGULFED = 0.15


def partition(gaussians: Gaussians, overlap: Tensor, context: Context) -> Partition:
    """Join Gaussians that overlap, or that have no barrier between their means.

    Args:
        overlap: Σ r_j r_k over points at equilibrium, shape (gaussians, gaussians).
    """
    own = torch.arange(len(gaussians), device=overlap.device)
    if len(gaussians) == 1:
        return Partition(gaussians, own, 1)
    means = gaussians.means
    peaks = Ensemble.at(
        context.boundaries.fold(means) if context.boundaries else means, context.potential
    )
    scale = gaussians.scales.median(0).values
    basins, _ = find_basins(peaks, gaussians.metric(own), scale, BARRIER, context)

    counts = overlap.sum(1).clamp(min=1)
    joined = overlap > OVERLAP * counts.outer(counts).sqrt()
    claim, neighbour = (overlap - overlap.diag().diag()).max(1)
    joined[own, neighbour] |= claim > ENGULFED * counts
    reach = (joined | joined.T | (basins == basins.unsqueeze(1))).to(overlap.dtype)
    for _ in range(len(gaussians).bit_length()):
        reach = (reach @ reach).clamp(max=1)
    firsts, modes = reach.argmax(1).unique(return_inverse=True)
    return Partition(gaussians, modes, len(firsts))
