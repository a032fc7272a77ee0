"""Change the frame when the survey shows a reason to: a symmetry, or a hierarchy's funnel."""

from dataclasses import replace

from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.describe.centring import recentred
from torch_bdl.sampler.warmup.describe.fold import folded, pivot_on, repivoted
from torch_bdl.sampler.warmup.describe.sort import basins_of
from torch_bdl.sampler.warmup.describe.symmetries import symmetries
from torch_bdl.sampler.warmup.search.coverage import Search
from torch_bdl.sampler.warmup.search.decide import is_doubtful


def reframed(
    basins: Basins, search: Search, still: bool, context: Context
) -> tuple[Basins | None, Search]:
    """Return the basins in the context's new frame, or None if it is as it was; and the search."""
    settings, typical, ends, old = context.settings, search.typical, search.ends, context.target
    assert typical is not None
    assert ends is not None
    wanted = settings.symmetry and settings.explore and effort.is_plain(context)
    # Independent starts end in many copies, so one basin that most of them reached has none.
    if (
        wanted
        and not search.pivots
        and (len(basins) > 1 or basins.hits[0] < 0.7 * search.starts or is_doubtful(basins))
    ):
        factors, positive = symmetries(typical, context)
        search = replace(search, pivots=1)
        if factors:
            pivot_on(typical, factors, positive, context)
            basins = basins_of(folded(ends, context), context)
            return basins, replace(search, lonely=basins.lonely)
    if still and context.frame.cell and search.pivots == 1:
        search = replace(search, pivots=2)
        if moved := repivoted(basins, typical, context):
            return moved, search
    if search.recentrings < 2 and (moved := recentred(basins, typical, context)):
        ends, count = ends.carried(old, context), search.recentrings + 1
        return moved, replace(search, ends=ends, recentrings=count)
    return None, search
