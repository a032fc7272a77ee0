"""Where further explorers start, once some modes are known. The rest often resemble those."""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.stage import Context, Problem
from torch_bdl.sampler.warmup.describe.basins import Basins

# Axes up to this long may index exchangeable parts, such as a mixture's components.
LONGEST_AXIS = 12
# A relabelled point is taken for an image of the same mode if V changes by less than this.
SYMMETRIC = 2.0


def restarts(basins: Basins, drawn: Ensemble, context: Context) -> tuple[Ensemble, int]:
    """Replace up to half of the `drawn` starts by variations on points of the known basins.

    Returns the starts, and how many of the first are in a mode already and must not be tempered.
    """
    known = basins.ensemble.take(basins.heavy[basins.labels].nonzero()[:, 0])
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
