"""The paper's Gaussian kernel density, in tiles that stay in the processor's cache."""

import math

import torch
from torch import Tensor

from torch_bdl.boundaries import displacement

# Pairs in one tile. On a CPU it should fit the cache; a GPU wants few, large launches.
CPU_TILE = 2**18
ACCELERATOR_TILE = 2**24
# A kernel below exp(-60) of the largest is lost in rounding, and exp is slow where it underflows.
MAX_EXPONENT = 60.0


def log_kernel_peak(dim: int, bandwidth: float) -> float:
    """Return log K(0) = -(d / 2) log(2π h²)."""
    return -dim * (math.log(2 * math.pi) / 2 + math.log(bandwidth))


def log_kernel_density(
    points: Tensor, centres: Tensor, bandwidth: float, period: Tensor | None = None
) -> Tensor:
    """Return log (1/M) Σⱼ K(x - cⱼ) at each point, with K(x) = exp(-|x|² / 2h²) / (2π h²)^(d/2).

    Memory is one tile, whatever the number of pairs. Passing one tensor as both `points` and
    `centres` halves the work.

    Args:
        points: Shape (N, dim).
        centres: Shape (M, dim).
        bandwidth: h.
        period: Shape (dim,), 0 where a column is not periodic. Distance is then measured the
            shortest way round the torus.

    Returns:
        Shape (N,).
    """
    count, dim = centres.shape
    # cdist expands |x - c|² into products, which cancel badly far from the origin.
    origin, unit = centres.mean(dim=0), math.sqrt(2) * bandwidth
    scaled = (centres - origin) / unit
    period = None if period is None else period / unit
    tile = CPU_TILE if centres.device.type == "cpu" else ACCELERATOR_TILE
    rows = max(1, tile // (count if period is None else count * dim))
    if points is centres:
        log_sums = _mutual_sums(scaled, period, rows).log()
    else:
        tiles = ((points - origin) / unit).split(rows)
        log_sums = torch.cat([_log_sums(part, scaled, period) for part in tiles])
    return log_sums + (log_kernel_peak(dim, bandwidth) - math.log(count))


def _squared_distances(points: Tensor, centres: Tensor, period: Tensor | None) -> Tensor:
    if period is None:
        return torch.cdist(points, centres).square_()
    return displacement(points.unsqueeze(1) - centres, period).square_().sum(dim=2)


def _log_sums(points: Tensor, centres: Tensor, period: Tensor | None) -> Tensor:
    """Return log Σⱼ exp(-|x - cⱼ|²) at each point."""
    squared = _squared_distances(points, centres, period)
    nearest = squared.amin(dim=1, keepdim=True)
    kernels = squared.sub_(nearest).clamp_(max=MAX_EXPONENT).neg_().exp_()
    return kernels.sum(dim=1).log() - nearest.squeeze(1)


def _mutual_sums(points: Tensor, period: Tensor | None, rows: int) -> Tensor:
    """Return Σⱼ exp(-|xᵢ - xⱼ|²), visiting each pair once. The term j = i rules out underflow."""
    sums = torch.zeros_like(points[:, 0])
    for start in range(0, len(points), rows):
        stop = start + rows
        squared = _squared_distances(points[start:stop], points[start:], period)
        squared.diagonal().zero_()
        kernels = squared.clamp_(max=MAX_EXPONENT).neg_().exp_()
        sums[start:stop] += kernels.sum(dim=1)
        sums[stop:] += kernels[:, rows:].sum(dim=0)
    return sums
