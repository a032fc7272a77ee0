"""The paper's Gaussian kernel density estimate, computed in tiles that fit the CPU's cache."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement

# Pairs of points in one tile. On a CPU it should fit the cache. A GPU is faster with large tiles.
CPU_TILE = 2**19
ACCELERATOR_TILE = 2**24
# The most rows in a CPU tile when the points are also the centres. Pairs within a tile's own rows
# are computed twice, so fewer rows waste less.
MUTUAL_ROWS = 256
# A kernel below 2⁻⁹⁰ of the largest is lost in rounding, and exp2 is slow where it underflows.
MAX_EXPONENT = 90.0
# The rounding error allowed in a kernel's exponent: far below the noise of any density estimate.
EXPONENT_TOLERANCE = 2e-3

SquaredDistances = Callable[[Tensor, Tensor], Tensor]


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
    # In this unit the kernel is 2^(-|x|²), and exp2 is quicker than exp.
    origin, unit = centres.mean(dim=0), math.sqrt(2 * math.log(2)) * bandwidth
    scaled = (centres - origin) / unit
    pairs = CPU_TILE if centres.device.type == "cpu" else ACCELERATOR_TILE
    distances: SquaredDistances
    if period is None:
        distances, rows = partial(_euclidean, mode=_cdist_mode(scaled)), max(1, pairs // count)
    else:
        distances, rows = partial(_on_torus, period=period / unit), max(1, pairs // (count * dim))
    if points is centres:
        log_sums = _mutual_sums(scaled, distances, rows).log()
    else:
        tiles = ((points - origin) / unit).split(rows)
        log_sums = torch.cat([_log_sums(tile, scaled, distances) for tile in tiles])
    return log_sums + (log_kernel_peak(dim, bandwidth) - math.log(count))


def _cdist_mode(centres: Tensor) -> str:
    """Choose cdist's fast form |x|² - 2 x·c + |c|², unless cancellation makes it inaccurate.

    That happens in float32 once centres are about 150 bandwidths from their mean. Checking this on
    a GPU would need a synchronisation, so there the dtype decides.
    """
    if centres.device.type == "cpu":
        error = torch.finfo(centres.dtype).eps * centres.square().sum(dim=1).max()
        quick = bool(error < EXPONENT_TOLERANCE)
    else:
        quick = centres.dtype == torch.float64
    return "use_mm_for_euclid_dist" if quick else "donot_use_mm_for_euclid_dist"


def _euclidean(points: Tensor, centres: Tensor, mode: str) -> Tensor:
    return torch.cdist(points, centres, compute_mode=mode).square_()


def _on_torus(points: Tensor, centres: Tensor, period: Tensor) -> Tensor:
    return displacement(points.unsqueeze(1) - centres, period).square_().sum(dim=2)


def _log_sums(points: Tensor, centres: Tensor, distances: SquaredDistances) -> Tensor:
    """Return log Σⱼ 2^(-|x - cⱼ|²) at each point."""
    squared = distances(points, centres)
    nearest = squared.amin(dim=1, keepdim=True)
    kernels = squared.sub_(nearest).clamp_(max=MAX_EXPONENT).neg_().exp2_()
    return kernels.sum(dim=1).log() - math.log(2) * nearest.squeeze(1)


def _mutual_sums(points: Tensor, distances: SquaredDistances, rows: int) -> Tensor:
    """Return Σⱼ 2^(-|xᵢ - xⱼ|²), visiting each pair once. The term j = i rules out underflow."""
    sums = points.new_zeros(len(points))
    rows = min(rows, MUTUAL_ROWS) if points.device.type == "cpu" else rows
    for start in range(0, len(points), rows):
        left = len(points) - start
        height = min(rows, left)
        squared = distances(points.narrow(0, start, height), points.narrow(0, start, left))
        squared.diagonal().zero_()
        kernels = squared.clamp_(max=MAX_EXPONENT).neg_().exp2_()
        # Row sums go to the tile's own points, and column sums to the points after them.
        later = kernels.narrow(1, height, left - height)
        sums.narrow(0, start, left).add_(torch.cat([kernels.sum(dim=1), later.sum(dim=0)]))
    return sums
