"""Increase the thinning if the first draws are correlated.

Warm-up measures the autocorrelation over a few sweeps, so it can miss rare switches between
regions. Only the thinning changes here, not the moves.
"""

from dataclasses import replace

from torch_bdl.sampler.budget import SECOND, Budget, step_work
from torch_bdl.sampler.progress import Progress
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.warmup import effort
from torch_bdl.warmup.numbers import WARMUP

# The thinning is reviewed after these numbers of draws per particle, and may grow by this factor.
REVIEWS, GROWTH = (3, 6, 12, 20, 40), 4
# A chain with this correlation from draw to draw has an ESS of 30% of its draws, which is enough.
MAX_CORRELATION = 0.55
# Above this one, a run of 10,000 draws may end with the warning of a low ESS. The limit on the work
# then allows for a gradient in machine code, which does at least this many times as much a second.
SLOW_CORRELATION, MACHINE_CODE_SPEED = 0.7, 4
# The work of one birth-death move or redraw, apart from its gradients.
MOVE_WORK = 0.0008 * SECOND


def respaced(
    progress: Progress, least: float, estimated: float, draws: int, work: float, budget: Budget
) -> Progress:
    """Return the run with more sweeps between draws, if it needs them and can afford them.

    Args:
        least: a lower bound on the longest autocorrelation time, from `draws` draws per particle.
        estimated: the estimate of that time by which the report will judge the run.
        work: the work of one sweep's gradients.
    """
    stage = progress.stage
    assert isinstance(stage, Sampling)
    tuning = stage.tuning
    if least <= _time_seen(MAX_CORRELATION, draws):
        return progress
    moves = 1 + tuning.generations + tuning.redrawn * bool(tuning.marginals)
    # Wrong weights are the worst fault, so several modes get more work.
    extra = WARMUP.extra_effort if stage.mode_count > 1 and tuning.path_length == 1 else 1
    code = budget.base.machine_code
    if code and code.routine and estimated > _time_seen(SLOW_CORRELATION, draws):
        saved = budget.base.cost * (1 - 1 / MACHINE_CODE_SPEED)
        work *= 1 - saved / step_work(budget.base)
    affordable = extra * effort.work_per_draw(budget) / (work + MOVE_WORK * moves)
    thinning = max(tuning.thinning, int(min(GROWTH * tuning.thinning, affordable)))
    return replace(progress, stage=replace(stage, tuning=replace(tuning, thinning=thinning)))


def _time_seen(correlation: float, draws: int) -> float:
    """Return the autocorrelation time that this many draws of an AR(1) chain would show."""
    return 1 + 2 * sum((1 - lag / draws) * correlation**lag for lag in range(1, draws))
