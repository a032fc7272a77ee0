"""Where further explorers start, once some modes are known. The rest often resemble those."""

import torch
from torch import Tensor

from torch_bdl.boundaries import displacement
from torch_bdl.ensemble import Ensemble, uniform_like
from torch_bdl.modes import Gaussians
from torch_bdl.stage import Context, Problem
from torch_bdl.warmup.basins import cool

# Axes up to this long may index exchangeable parts, such as a mixture's components.
LONGEST_AXIS = 12
# A relabelled point is taken for an image of the same mode if V changes by less than this.
SYMMETRIC = 2.0
# Above this many dimensions, draws from the prior seldom lie in the basin of a narrow mode.
SCOUT_DIM = 12
# Batches of points looked at, one gradient each, and the most that become explorers.
SCOUT_BATCHES, SCOUT_BATCH, MAX_SCOUTS = 8, 1024, 128


def restarts(known: Ensemble, drawn: Ensemble, context: Context) -> tuple[Ensemble, int]:
    """Replace up to half of the `drawn` starts by variations on points of the `known` modes.

    Returns the starts, and how many of the first are in a mode already and must not be tempered.
    """
    half, generator = drawn.size // 2, context.generator
    rows = torch.randint(known.size, (half,), device=known.positions.device, generator=generator)
    sources = known.take(rows)
    images = Ensemble.at(
        _relabelled(sources.positions, context.target, generator), context.potential
    )
    symmetric = (images.potentials - sources.potentials).abs() < SYMMETRIC
    # A point that was left nearly where it was would only inflate its own mode's count.
    moved = ((images.positions - sources.positions).abs() > 1e-3 * sources.positions.abs()).any(1)
    images = images.take((symmetric & moved).nonzero().squeeze(1))
    if images.size < half / 8:  # a coincidence, not a symmetry
        images = images.take(slice(0))

    crossed = Ensemble.at(_crossed(known.positions, half, generator), context.potential)
    crossed = drawn.take(slice(half)).replaced(crossed.potentials.isfinite(), crossed)
    parts = [images, crossed.take(slice(images.size, None)), drawn.take(slice(half, None))]
    return Ensemble.join(parts), images.size


def scouts(known: Gaussians, context: Context) -> Ensemble | None:
    """Return points that descend away from the known modes, or None if none is found.

    They are those modes' means with a few coordinates drawn afresh, since modes often differ in
    few. A narrow mode that loses to a wide one everywhere else can win there.
    """
    dim, generator, means = context.target.dim, context.generator, known.means
    if dim <= SCOUT_DIM or not context.target.batched:
        return None
    fresh, found = context.target.draw_start(SCOUT_BATCH, generator), []
    for _ in range(SCOUT_BATCHES):
        sources = torch.multinomial(known.weights.sqrt(), SCOUT_BATCH, True, generator=generator)
        # One coordinate in most points, and up to about √dim of them.
        uniform = uniform_like(fresh, generator)
        shares = dim ** (uniform_like(fresh[:, :1], generator).square() / 2 - 1) - 1 / dim
        redrawn = uniform <= shares.maximum(uniform.amin(1, keepdim=True))
        points = Ensemble.at(fresh.where(redrawn, means[sources]), context.potential)
        nearest = means[known.nearest(points.positions)]
        outwards = displacement(points.positions - nearest, context.period)
        # The slope is in nats over the whole way, and must be more than the noise near a mean.
        leaving = (points.gradients * outwards).sum(1) < -1
        found.append(points.take(leaving.nonzero().squeeze(1)))
    points = Ensemble.join(found)
    if not points.size:
        return None
    # Down into the new basin first: warmed on its rim, they would fall back into the wide one.
    points = points.take(points.potentials.argsort()[:MAX_SCOUTS])
    return cool(points, known.metric(known.nearest(points.positions)), context)


def _crossed(positions: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Return points that take each coordinate from a row of `positions` drawn at random."""
    shape = (count, positions.shape[1])
    rows = torch.randint(len(positions), shape, device=positions.device, generator=generator)
    return positions.gather(0, rows)


def _relabelled(positions: Tensor, target: Problem, generator: torch.Generator) -> Tensor:
    """For each point pick a length, and shuffle all sites' axes of that length in one way."""
    sites, count, device = target.constrain(positions), len(positions), positions.device
    lengths = sorted(
        {n for site in sites.values() for n in site.shape[1:] if 1 < n <= LONGEST_AXIS}
    )
    if not lengths:
        return positions
    picks = torch.randint(len(lengths), (count, 1), device=device, generator=generator)
    for index, length in enumerate(lengths):
        shuffles = torch.rand(count, length, device=device, generator=generator).argsort(1)
        shuffles = shuffles.where(picks == index, torch.arange(length, device=device))
        for name, values in sites.items():
            for axis in (axis for axis in range(1, values.dim()) if values.shape[axis] == length):
                shape = [count] + [length if a == axis else 1 for a in range(1, values.dim())]
                values = values.take_along_dim(shuffles.view(shape), axis)
            sites[name] = values
    try:
        return target.locate(sites)
    except ValueError:  # the support has an order of its own, so there is no such symmetry
        return positions
