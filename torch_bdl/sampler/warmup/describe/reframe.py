"""Change the frame when the survey shows a reason to: a symmetry, or a hierarchy's funnel."""

from dataclasses import replace

from torch import Tensor

from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.describe.centring import recentred
from torch_bdl.sampler.warmup.describe.fold import folded, pivot_on, repivoted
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
    if search.recentrings < 2 and (moved := recentred(basins, typical, context)):
        ends, count = ends.carried(old, context), search.recentrings + 1
        return moved, replace(search, ends=ends, recentrings=count, reach=None)
    return None, search


def look_for_symmetry(
    typical: Tensor, search: Search, context: Context, basins: Basins | None = None
) -> bool:
    """Enter one copy, if this is the first look and there is a symmetry. Return whether it did."""
    settings = context.settings
    if search.pivots or not (settings.symmetry and settings.explore and effort.is_plain(context)):
        return False
    others = []
    if basins is not None:
        heavy = basins.heavy.nonzero()[: effort.FEWEST_PARTICLES]
        others = [basins.ensemble.positions[basins.labels == label] for label in heavy]
    factors, positive = symmetries(typical, others, search.commonest < 0.5, context)
    if factors:
        pivot_on(typical, factors, positive, context)
    return bool(factors)
