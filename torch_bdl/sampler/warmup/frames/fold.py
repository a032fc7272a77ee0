"""Choose the cell of a symmetric posterior, and map the explorers and basins into it."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like
from torch_bdl.core.symmetry import Cell
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.values import entries_at, positions_at, values_at
from torch_bdl.sampler.warmup.basins.basins import Basins
from torch_bdl.sampler.warmup.basins.levels import level_range
from torch_bdl.sampler.warmup.basins.sort import basins_of
from torch_bdl.sampler.warmup.frames.near_symmetries import centred_on_best_labelling
from torch_bdl.sampler.warmup.numbers import WARMUP
from torch_bdl.sampler.warmup.starts import Starts


def pivot_on_best(ends: Starts, context: Context) -> None:
    """Centre the context's cell, if there is one, on the lowest of these points."""
    if (cell := context.frame.cell) is not None:
        best = ends.lowest(1)
        noise = normal_like(best.scales.expand(WARMUP.fewest_particles, -1), context.generator)
        pivot_on(context.at(best.ensemble.positions + best.scales * noise).positions, cell, context)


def pivot_on(typical: Tensor, cell: Cell, context: Context) -> None:
    """Centre the cell on these positions (points, dim), and put it in the context's frame."""
    if cell.exact:
        cell = cell.around(values_at(typical, context.target))
    else:
        cell = centred_on_best_labelling(cell, typical, context)
    context.enter(replace(context.frame, cell=cell))


def leave_cell_if_it_hides_a_mode(ends: Starts, context: Context) -> bool:
    """Drop a near symmetry if it maps a point of low V to an image of far higher V.

    The survey would otherwise drop that point's mode. Return whether the symmetry was dropped.
    """
    if (cell := context.near_cell) is None:
        return False
    before = ends.ensemble.potentials
    after = context.potential(cell.folded(ends.ensemble.positions)[0])[0]
    good = before < before.minimum(after).min() + level_range(ends.ensemble.dim)
    if not (good & (after > before + WARMUP.negligible)).any():
        return False
    return context.enter(replace(context.frame, cell=None))


def folded(ends: Starts, context: Context) -> Starts:
    """Move each point to its image in the context's cell, if there is one."""
    cell, target, positions = context.frame.cell, context.target, ends.ensemble.positions
    if cell is None:
        return ends
    folding = cell.folding(entries := entries_at(positions, cell, target))
    images = context.at(positions_at(folding(entries), cell, target))

    # Map the scales too, by finite differences of the folding.
    def folded_step(_: int) -> Tensor:
        step = 0.1 * ends.scales * normal_like(positions, context.generator).sign()
        near = positions + step
        near = near if context.boundaries is None else context.boundaries.fold(near)
        near = positions_at(folding(entries_at(near, cell, target)), cell, target)
        return (near - images.positions) / 0.1

    scales = torch.stack([folded_step(draw) for draw in range(3)]).square().mean(0).sqrt()
    scales = scales.where(scales > 0, ends.scales)
    valid = images.potentials.isfinite() & cell.contains(entries_at(images.positions, cell, target))
    return replace(ends, ensemble=images, scales=scales).take(valid.nonzero().squeeze(1))


def repivoted(basins: Basins, typical: Tensor, context: Context) -> Basins | None:
    """Centre the cell on the heaviest basin, if that moves much of the weight to other copies."""
    frame, members = context.frame, basins.ensemble
    assert frame.cell is not None
    pivot_on(typical, frame.cell, context)
    weights = (basins.gaussians.weights / torch.bincount(basins.labels))[basins.labels]
    if weights[context.inside(members.positions)].sum() > 0.95:
        context.enter(frame)
        return None
    return basins_of(folded(basins.as_ends(), context), context)
