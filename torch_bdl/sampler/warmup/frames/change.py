"""Change the frame when the survey shows a reason to: a symmetry, or a hierarchy's funnel."""

from dataclasses import replace

from torch import Tensor

from torch_bdl.core.symmetry import Cell
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.found import Found
from torch_bdl.sampler.warmup.frames.centring import recentred
from torch_bdl.sampler.warmup.frames.fold import leave_cell_if_it_hides_a_mode, pivot_on, repivoted
from torch_bdl.sampler.warmup.frames.near_symmetries import near_cell
from torch_bdl.sampler.warmup.frames.rotations import rotation_of
from torch_bdl.sampler.warmup.frames.symmetries import symmetries
from torch_bdl.sampler.warmup.numbers import WARMUP


def in_better_frame(found: Found, typical: Tensor, context: Context) -> tuple[Found, bool]:
    """Enter a better frame if there is one. Return `found` in it, and whether it changed.

    Args:
        typical: recent positions in the heaviest basin, shape (points, dim).
    """
    old, settings = context.target, context.settings
    first, changes = found.frame_changes is None, found.frame_changes or 0
    found, changed = (replace(found, frame_changes=count) for count in (changes, changes + 1))
    if first and settings.symmetry and settings.explore and effort.has_exact_moves(context):
        if rotation := rotation_of(typical, context):  # which includes permutations and flips
            context.enter(replace(context.frame, rotation=rotation))
            changed = replace(changed, ends=found.ends.in_new_frame(old, context))
            return changed.sorted_again(context), True
        if _entered_one_copy(found, typical, context):
            return changed.sorted_again(context), True
    if changes >= WARMUP.most_frame_changes:
        return found, False
    if context.frame.cell and (basins := repivoted(found.basins, typical, context)):
        return replace(changed, basins=basins), True
    # A near symmetry acts on the model's own coordinates.
    if not context.near_cell and (basins := recentred(found.basins, typical, context)):
        return replace(changed, basins=basins, ends=found.ends.in_new_frame(old, context)), True
    return found, False


def _entered_one_copy(found: Found, typical: Tensor, context: Context) -> bool:
    """Look for an exact symmetry, then for a near one. Return whether a cell was entered."""
    basins, commonest = found.basins, float(found.first_hits.max() / found.first_hits.sum())
    # With a symmetry, independent starts would end in many copies, not mostly in one basin.
    if len(basins) == 1 and commonest >= 0.7:
        return False
    heavy = basins.heavy.nonzero()[: WARMUP.fewest_particles]
    others = [basins.ensemble.positions[basins.labels == label] for label in heavy]
    factors, positive = symmetries(typical, others, commonest < 0.5, context)
    if factors:
        pivot_on(typical, Cell.of(factors, positive), context)
    elif cell := near_cell(typical, others, commonest < 0.5, context):
        context.enter(replace(context.frame, cell=cell))
        leave_cell_if_it_hides_a_mode(found.ends, context)
    return context.frame.cell is not None
