"""Choose the cell of a symmetric posterior, and map the explorers and basins into it."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.levels import level_range
from torch_bdl.warmup.basins.sort import basins_of
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import Starts


def pivot_on_best(ends: Starts, space: Space, generator: torch.Generator) -> Space:
    """Return the space with its cell, if it has one, centred on the lowest of these points."""
    if space.frame.cell is None:
        return space
    best = ends.lowest(1)
    noise = normal_like(best.scales.expand(WARMUP.fewest_particles, -1), generator)
    typical = space.at(best.ensemble.positions + best.scales * noise).positions
    return space.changed(cell=space.symmetry.centred_on(typical, space.potential, generator))


def cell_hides_a_mode(ends: Starts, space: Space) -> bool:
    """Whether a near symmetry maps a point of low V to an image of far higher V.

    The survey would drop that point's mode.
    """
    if not space.symmetry.approximate:
        return False
    before = ends.ensemble.potentials
    after = space.potential(space.symmetry.in_own_copy(ends.ensemble.positions))[0]
    good = before < before.minimum(after).min() + level_range(ends.ensemble.dim)
    return bool((good & (after > before + WARMUP.negligible)).any())


def folded(ends: Starts, space: Space, generator: torch.Generator) -> Starts:
    """Move each point to its image in the space's cell, if there is one."""
    if space.frame.cell is None:
        return ends
    positions = ends.ensemble.positions
    fold = space.symmetry.folding(positions)
    images = space.at(fold(positions))

    # Map the scales too, by finite differences of the folding.
    def folded_step() -> Tensor:
        near = positions + 0.1 * ends.scales * normal_like(positions, generator).sign()
        near = near if space.boundaries is None else space.boundaries.fold(near)
        return (fold(near) - images.positions) / 0.1

    scales = torch.stack([folded_step() for _ in range(3)]).square().mean(0).sqrt()
    scales = scales.where(scales > 0, ends.scales)
    valid = images.potentials.isfinite() & space.symmetry.contains(images.positions)
    return replace(ends, ensemble=images, scales=scales).take(valid.nonzero().squeeze(1))


def repivoted(
    basins: Basins, typical: Tensor, space: Space, generator: torch.Generator
) -> tuple[Basins, Space] | None:
    """Centre the cell on the heaviest basin, if that moves much of the weight to other copies."""
    if space.frame.cell is None:
        return None
    space = space.changed(cell=space.symmetry.centred_on(typical, space.potential, generator))
    weights = (basins.gaussians.weights / torch.bincount(basins.labels))[basins.labels]
    if weights[space.inside(basins.ensemble.positions)].sum() > 0.95:
        return None
    return basins_of(folded(basins.as_ends(), space, generator), space), space
