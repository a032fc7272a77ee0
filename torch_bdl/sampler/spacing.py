"""Space the draws more widely if the first ones prove to be correlated.

Warm-up measures the autocorrelation over a few sweeps, and misses a switch that is rarer than that.
The moves themselves stay as they are.
"""

from dataclasses import replace

from torch_bdl.sampler.loop import Progress
from torch_bdl.sampler.stage import SECOND, Context
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.warmup import effort

# The numbers of draws a particle after which the spacing is looked at, and how it may then grow.
REVIEWS, MAX_GROWTH = (3, 8, 20), 5.0
# Above this mean correlation between a particle's draws, 10,000 draws end with an ESS below 2,000.
MAX_CORRELATION = 0.1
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
    tuning, correlation = stage.tuning, (time - 1) / (draws - 1)
    # Independent chains, which have scales of their own, may never mix however long they run.
    if correlation <= MAX_CORRELATION or not effort.is_plain(context) or tuning.scales is not None:
        return progress
    moves = 1 + tuning.generations + tuning.redrawn * bool(tuning.marginals)
    affordable = effort.work_a_draw(context) / (work + MOVE_WORK * moves)
    wanted = tuning.thinning * min(MAX_GROWTH, 2 * correlation / MAX_CORRELATION)
    thinning = max(tuning.thinning, int(min(wanted, affordable)))
    return replace(progress, stage=replace(stage, tuning=replace(tuning, thinning=thinning)))
