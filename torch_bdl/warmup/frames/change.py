"""Change the frame when the survey shows a reason to: a symmetry, or a hierarchy's funnel."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context
from torch_bdl.symmetry.detect.near_permutations import near_cell
from torch_bdl.symmetry.detect.permutations import exact_cell
from torch_bdl.symmetry.detect.rotations import rotation_of
from torch_bdl.warmup import effort
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.frames.centring import recentred
from torch_bdl.warmup.frames.fold import cell_hides_a_mode, repivoted
from torch_bdl.warmup.numbers import WARMUP


def in_better_frame(found: Found, typical: Tensor, context: Context) -> tuple[Found, Space]:
    """Return a better space and `found` in it, or else the context's own space.

    Args:
        typical: recent positions in the heaviest basin, shape (points, dim).
    """
    space, settings, generator = context.space, context.settings, context.generator
    first, changes = found.frame_changes is None, found.frame_changes or 0
    found, changed = (replace(found, frame_changes=count) for count in (changes, changes + 1))
    if first and settings.symmetry and settings.explore and settings.has_exact_moves:
        # A rotation includes permutations and flips.
        if rotation := rotation_of(typical, space, generator):
            new = space.changed(rotation=rotation)
            changed = replace(changed, ends=found.ends.in_new_frame(space.target, new))
            return changed.sorted_again(new, generator), new
        if one_copy := _in_one_copy(found, typical, space, context.budget, generator):
            return changed.sorted_again(one_copy, generator), one_copy
    if changes >= WARMUP.most_frame_changes:
        return found, space
    if moved := repivoted(found.basins, typical, space, generator):
        basins, new = moved
        return replace(changed, basins=basins), new
    if moved := recentred(found.basins, typical, space):
        basins, new = moved
        ends = found.ends.in_new_frame(space.target, new)
        return replace(changed, basins=basins, ends=ends), new
    return found, space


def _in_one_copy(
    found: Found, typical: Tensor, space: Space, budget: Budget, generator: torch.Generator
) -> Space | None:
    """Look for an exact symmetry, then for a near one. Return the space with its cell, if any."""
    basins, commonest = found.basins, float(found.first_hits.max() / found.first_hits.sum())
    # With a symmetry, independent starts would end in many copies, not mostly in one basin.
    if len(basins) == 1 and commonest >= 0.7:
        return None
    heavy = basins.heavy.nonzero()[: WARMUP.fewest_particles]
    others = [basins.ensemble.positions[basins.labels == label] for label in heavy]
    parted, explorers = commonest < 0.5, effort.explorers(budget)
    cell = exact_cell(typical, others, parted, explorers // 2, space, generator)
    cell = cell or near_cell(typical, others, parted, explorers // 16, space, generator)
    if cell is None:
        return None
    cell = space.changed(cell=cell).symmetry.centred_on(typical, space.potential, generator)
    new = space.changed(cell=cell)
    return None if cell_hides_a_mode(found.ends, new) else new
