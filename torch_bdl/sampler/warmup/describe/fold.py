"""Choose the copy of a symmetric posterior that is sampled, and bring what is known into it."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like
from torch_bdl.core.symmetry import Cell, Factor
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.values import positions_of, values_at
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.describe.sort import basins_of
from torch_bdl.sampler.warmup.search.coverage import Ends


def pivot_on(
    typical: Tensor, factors: tuple[Factor, ...], positive: Tensor, context: Context
) -> None:
    """From now on, keep to the cell round these positions (points, dim) of one basin."""
    cell = Cell.around(factors, values_at(typical, context.target), positive)
    context.enter(replace(context.frame, cell=cell))


def folded(ends: Ends, context: Context) -> Ends:
    """Move each point to its image in the context's cell, if there is one."""
    cell, target, positions = context.frame.cell, context.target, ends.ensemble.positions
    if cell is None:
        return ends
    folding = cell.folding(values := values_at(positions, target))
    images = context.at(positions_of(folding(values), target))

    # The scales go where a small step along them goes.
    def carried(_: int) -> Tensor:
        step = 0.1 * ends.scales * normal_like(positions, context.generator).sign()
        near = positions + step
        near = near if context.boundaries is None else context.boundaries.fold(near)
        return (positions_of(folding(values_at(near, target)), target) - images.positions) / 0.1

    scales = torch.stack([carried(draw) for draw in range(3)]).square().mean(0).sqrt()
    scales = scales.where(scales > 0, ends.scales)
    sound = images.potentials.isfinite() & cell.contains(values_at(images.positions, target))
    return replace(ends, ensemble=images, scales=scales).take(sound.nonzero().squeeze(1))


def repivoted(basins: Basins, typical: Tensor, context: Context) -> Basins | None:
    """Centre the cell on the heaviest basin, if that moves much of the weight to other copies."""
    frame, members = context.frame, basins.ensemble
    assert frame.cell is not None
    pivot_on(typical, frame.cell.factors, frame.cell.positive, context)
    weights = (basins.gaussians.weights / torch.bincount(basins.labels))[basins.labels]
    if weights[context.inside(members.positions)].sum() > 0.95:
        context.enter(frame)
        return None
    return basins_of(folded(basins.as_ends(), context), context)
