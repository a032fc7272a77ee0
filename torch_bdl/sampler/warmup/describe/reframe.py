"""Change the frame when the survey shows a reason to: a symmetry, or a hierarchy's funnel."""

from dataclasses import replace

from torch import Tensor

from torch_bdl.core.symmetry import Cell
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.describe.centring import recentred
from torch_bdl.sampler.warmup.describe.fold import (
    folded,
    leave_cell_if_it_hides_a_mode,
    pivot_on,
    repivoted,
)
from torch_bdl.sampler.warmup.describe.near_symmetries import near_cell
from torch_bdl.sampler.warmup.describe.rotations import rotation_of
from torch_bdl.sampler.warmup.describe.sort import basins_of
from torch_bdl.sampler.warmup.describe.symmetries import symmetries
from torch_bdl.sampler.warmup.search.coverage import Search


def reframed(
    basins: Basins, search: Search, still: bool, context: Context
) -> tuple[Basins | None, Search]:
    """Return the basins in the context's new frame, or None if it is as it was; and the search."""
    typical, ends, old = search.typical, search.ends, context.target
    assert typical is not None
    assert ends is not None
    if _may_use_symmetry(context) and not search.tried_rotation:
        search = replace(search, tried_rotation=True)
        if rotation := rotation_of(typical, context):
            context.enter(replace(context.frame, cell=None, rotation=rotation))
            ends = ends.carried(old, context)
            basins = basins_of(ends, context)
            # The rotation includes the permutations and the flips, so none is looked for.
            return basins, replace(search, ends=ends, pivots=2, lonely=basins.lonely, reach=None)
    # Independent starts end in many copies, so one basin that most of them reached has none.
    if (len(basins) > 1 or search.commonest < 0.7) and look_for_symmetry(
        typical, search, context, basins
    ):
        basins = basins_of(folded(ends, context), context)
        return basins, replace(search, pivots=1, lonely=basins.lonely)
    search = replace(search, pivots=max(1, search.pivots))
    if still and context.frame.cell and search.pivots == 1:
        search = replace(search, pivots=2)
        if moved := repivoted(basins, typical, context):
            return moved, search
    # A near symmetry acts on the model's own coordinates.
    if (
        search.recentrings < 2
        and not context.near_cell
        and (moved := recentred(basins, typical, context))
    ):
        ends, count = ends.carried(old, context), search.recentrings + 1
        return moved, replace(search, ends=ends, recentrings=count, reach=None)
    return None, search


def look_for_symmetry(
    typical: Tensor, search: Search, context: Context, basins: Basins | None = None
) -> bool:
    """Enter one copy, if this is the first look and there is a symmetry. Return whether it did."""
    if search.pivots or not _may_use_symmetry(context):
        return False
    others = []
    if basins is not None:
        heavy = basins.heavy.nonzero()[: effort.FEWEST_PARTICLES]
        others = [basins.ensemble.positions[basins.labels == label] for label in heavy]
    parted = search.commonest < 0.5
    factors, positive = symmetries(typical, others, parted, context)
    if factors:
        pivot_on(typical, Cell.of(factors, positive), context)
    elif cell := near_cell(typical, others, parted, context):
        context.enter(replace(context.frame, cell=cell))
        assert search.ends is not None
        leave_cell_if_it_hides_a_mode(search.ends, context)
    return context.frame.cell is not None


def _may_use_symmetry(context: Context) -> bool:
    return context.settings.symmetry and context.settings.explore and effort.is_plain(context)
