"""Space the draws more widely if the first ones prove to be correlated.

Warm-up measures the autocorrelation over a few sweeps, and misses a switch that is rarer than that.
The moves themselves stay as they are.
"""

from dataclasses import replace

from torch_bdl.sampler.loop import Progress
from torch_bdl.sampler.stage import SECOND, Context
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.warmup import effort

# The numbers of draws a particle after which the spacing is looked at, and by what it then grows.
REVIEWS, GROWTH = (3, 6, 12, 20), 4
# A chain with this correlation from draw to draw has an ESS of 30% of its draws, which is enough.
MAX_CORRELATION = 0.55
# The work of a sweep's birth-death, and of each redraw, beside their gradients.
MOVE_WORK = 0.0008 * SECOND


def respaced(
    progress: Progress, time: float, draws: int, work: float, context: Context
) -> Progress:
    """Return the run with more sweeps between draws, if it needs them and can afford them.

    Args:
        time: the longest autocorrelation time over so many `draws` of each particle, at least.
        work: of one sweep's gradients.
    """
    stage = progress.stage
    assert isinstance(stage, Sampling)
    tuning = stage.tuning
    allowed = 1 + 2 * sum((1 - lag / draws) * MAX_CORRELATION**lag for lag in range(1, draws))
    # Independent chains, which have scales of their own, may never mix however long they run.
    if time <= allowed or not effort.is_plain(context) or tuning.scales is not None:
        return progress
    moves = 1 + tuning.generations + tuning.redrawn * bool(tuning.marginals)
    affordable = effort.work_a_draw(context) / (work + MOVE_WORK * moves)
    thinning = max(tuning.thinning, int(min(GROWTH * tuning.thinning, affordable)))
    return replace(progress, stage=replace(stage, tuning=replace(tuning, thinning=thinning)))
