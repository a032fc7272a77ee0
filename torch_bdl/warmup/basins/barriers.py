"""Group points by the basin of V that they lie in.

Two points share a basin if V has no barrier on the line between them. That test needs no
metric, no number of clusters and no convergence, and one point is enough to make a basin.
Each point is tested against its nearest neighbour of lower V, after Maree et al.'s hill-valley
clustering.
"""

import math

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import CHUNK
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.descent import descended
from torch_bdl.warmup.numbers import WARMUP

# The test points on a line are spaced by an irrational fraction of it. Otherwise, on a lattice of
# modes, they could all land in modes. They lie nearer the end of higher V, since a deep mode moves
# the barrier that way.
GOLDEN = (math.sqrt(5) + 1) / 2


def find_basins(
    ensemble: Ensemble, scales: Tensor, space: Space, barrier: float = WARMUP.basin_barrier
) -> Tensor:
    """Return each point's basin, shape (points,).

    Args:
        scales: roughly the standard deviations round each point, shape (points, dim).
        barrier: a rise in V that is smaller than this separates nothing.
    """
    # Optimise first: a typical point is dim / 2 above its basin's minimum, which would hide any
    # lower barrier. The steps are short, so that no point jumps into another basin.
    scale = scales.median(0).values
    optimised = descended(ensemble, scales.minimum(scale) / 4, space, WARMUP.descent_steps // 3)
    order = optimised.potentials.argsort(stable=True)
    optimised = optimised.take(order)
    # First test each point against one neighbour, which is cheap. A point that fails is tested
    # against more before it starts a new basin.
    parents = _link(optimised, scale, 1, 2, barrier, space)
    roots = (parents == torch.arange(optimised.size, device=parents.device)).nonzero().squeeze(1)
    links = _link(
        optimised.take(roots), scale, WARMUP.neighbours, WARMUP.neighbours + 1, barrier, space
    )
    parents[roots] = roots[links]
    for _ in range(optimised.size.bit_length()):
        parents = parents[parents]
    return parents.unique(return_inverse=True)[1][order.argsort()]


def _link(
    points: Ensemble, scale: Tensor, neighbours: int, probes: int, barrier: float, space: Space
) -> Tensor:
    """For points sorted by V, return the nearest earlier one with no barrier between, or itself."""
    own = torch.arange(points.size, device=scale.device)
    if points.size == 1:
        return own
    candidates = _nearest_earlier(points.positions, scale, neighbours, space.period)
    starts = points.take(own.repeat_interleave(candidates.shape[1]))
    heights = _barriers(starts, points.take(candidates.flatten()), probes, space)
    rounding = 16 * torch.finfo(heights.dtype).eps * starts.potentials.abs()
    passable = (heights <= barrier + rounding).view_as(candidates) & (candidates < own.unsqueeze(1))
    first = passable.to(torch.uint8).argmax(1, keepdim=True)
    return torch.where(passable.any(1), candidates.gather(1, first).squeeze(1), own)


def _nearest_earlier(positions: Tensor, scale: Tensor, count: int, period: Tensor | None) -> Tensor:
    # In float64, since cdist squares coordinates that may be many thousands of scales apart.
    points = displacement(positions - positions[0], period).double() / scale
    if period is not None:
        periodic = period > 0
        radius = period[periodic] / scale[periodic] / (2 * math.pi)
        angles = points[:, periodic] / radius
        points = torch.cat([points[:, ~periodic], radius * angles.cos(), radius * angles.sin()], 1)
    count, rows = min(count, len(points)), torch.arange(len(points), device=points.device)
    nearest: list[Tensor] = []
    height = max(1, CHUNK // 4 // len(points))
    for tile in rows.split(height):
        earlier = rows[: max(count, (len(nearest) + 1) * height)]
        distances = torch.cdist(points[tile], points[earlier]).nan_to_num_()
        distances.masked_fill_(earlier >= tile.unsqueeze(1), math.inf)
        nearest.append(distances.topk(count, largest=False).indices)
    return torch.cat(nearest)


def _barriers(starts: Ensemble, ends: Ensemble, probes: int, space: Space) -> Tensor:
    """Return how far V rises on each line above the lowest values to either side."""
    line = displacement(ends.positions - starts.positions, space.period)
    inside = [
        _evaluate(starts.positions + line * (index + 1) / (probes + GOLDEN), space).potentials
        for index in range(probes)
    ]
    profile = torch.stack([starts.potentials, *inside, ends.potentials])
    left, right = profile.cummin(0).values, profile.flip(0).cummin(0).values.flip(0)
    return (profile - left.maximum(right)).nan_to_num(math.inf).amax(0)


def _evaluate(positions: Tensor, space: Space) -> Ensemble:
    if space.boundaries is not None:
        positions = space.boundaries.wrap(positions)
    return Ensemble.at(positions, space.potential)
