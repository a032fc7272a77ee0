"""Turn the exact moves that warm-up tuned into the moves that sampling will use."""

import math
from dataclasses import replace

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Partition, log_sum
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.sweep import UNADJUSTED, Sampling, Tuning, near_symmetry_sweep, sweep
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.describe.groups import connected, sum_by
from torch_bdl.sampler.warmup.describe.modes import partition
from torch_bdl.sampler.warmup.search.decide import UNSEEN_LIMIT, unseen
from torch_bdl.sampler.warmup.tune.balance import LEADING, USELESS, Balance
from torch_bdl.sampler.warmup.tune.mixing import CORRELATION
from torch_bdl.sampler.warmup.tune.tuner import ROUND

# Δt in units of the narrowest variance. ULA then inflates that variance by 2.5%.
TIME_STEP = 0.05
# The clocks' bandwidth in units of the narrowest standard deviation.
CLOCK_BANDWIDTH = 0.5
# Sweeps between hand-outs at most, which bounds the time of a hopeless run.
MAX_THINNING = 32
SKIPPED = (
    "Birth-death is skipped: in warm-up it accepted {:.2%} of the offspring, which does not pay "
    "for their gradients."
)


def frozen(stage: Balance, context: Context) -> Sampling:
    settings, gaussians, tuning = context.settings, stage.tuner.gaussians, stage.tuning(context)
    modes = partition(
        gaussians, Ensemble.join(stage.history or stage.last or [stage.ensemble]), context
    )
    settled = stage.findings.settled and stage.forgetting >= 1
    missing = missing_weight(stage, modes, context, may_move=True)
    findings = replace(stage.findings, partition=modes, settled=settled, unseen=missing)

    tuning = _paced(tuning, stage, context)
    # An offspring costs one gradient, and a draw by the local move alone costs so many.
    earning = stage.acceptance * stage.memory * (tuning.leapfrog_steps + 1) >= 0.5
    needed = settings.dynamics is None or (modes.count > 1 and stage.acceptance > USELESS)
    # The evidence is what chooses the number of components or factors.
    needed |= context.frame.cell is not None or context.frame.rotation is not None
    if settings.birth_death == "metropolis" and not (earning or needed):
        findings = replace(findings, notes=(*findings.notes, SKIPPED.format(stage.acceptance)))
        tuning = replace(tuning, birth_death=None)

    heavy = gaussians.take(gaussians.weights >= gaussians.weights.max() / 100)
    tuning = as_asked(tuning, heavy.narrowest(), context)
    # Where warm-up had fewer particles than the user's, the rest are where those were earlier.
    ensemble = Ensemble.join([stage.ensemble, *stage.last[: 0 if context.near_cell else 1]])
    return Sampling(ensemble.cycled(settings.particles), tuning, findings)


def missing_weight(
    stage: Balance, modes: Partition, context: Context, may_move: bool = False
) -> float:
    """Return the weight that may be in modes which the search did not find, or did not weigh.

    Args:
        may_move: whether to run the particles on, to see which modes they pass between.
    """
    missing = _unseen(stage.basins, modes, context)
    if may_move and missing > UNSEEN_LIMIT and stage.rounds:
        missing = _unseen(stage.basins, _joined_by_particles(stage, modes, context), context)
    missing += stage.findings.unseen
    if stage.search.unweighed is None:
        return missing
    # A find is part of a known mode if its importance weight is like those of the particles.
    finds, particles = (
        context.at(context.in_own_copy(x))
        for x in (stage.search.unweighed, stage.ensemble.positions)
    )
    found, usual = (
        -each.potentials - log_sum(modes.gaussians.log_joint(each.positions))
        for each in (finds, particles)
    )
    return missing + bool(found.max() > usual.max()) / (1 + modes.count)


def _joined_by_particles(stage: Balance, modes: Partition, context: Context) -> Partition:
    """Join the modes that particles pass between with no births. No start need find such a mode."""
    tuning = replace(stage.tuning(context), birth_death=None, generations=0)
    ensemble, places = stage.ensemble.take(slice(effort.PARTICLES)), []
    for _ in range(2 * ROUND):
        places.append(modes.assign(context.in_own_copy(ensemble.positions)))
        ensemble = (near_symmetry_sweep if context.near_cell else sweep)(ensemble, tuning, context)[
            0
        ]
    visits = torch.stack(places)
    counts = visits.new_zeros(modes.count, modes.count)
    counts.index_put_((visits[:-1], visits[1:]), torch.ones_like(visits[1:]), accumulate=True)
    groups = connected((counts > 0) & (counts.T > 0))
    return Partition(modes.gaussians, groups[modes.modes], int(groups.max()) + 1)


def _unseen(basins: Basins, modes: Partition, context: Context) -> float:
    """Judge the search by the final modes, since many of the survey's basins prove to be one."""
    if not (context.settings.explore and basins.ages.any()):  # There was no search, or no survey.
        return 0.0
    found, fitted, count = basins.gaussians, modes.gaussians, modes.count
    nodes = torch.arange(count + len(found), device=modes.modes.device)
    joined = torch.zeros(len(nodes), len(nodes), dtype=torch.bool, device=nodes.device)
    joined[modes.modes, count + found.nearest(fitted.means)] = True
    joined[nodes[count:], modes.assign(found.means)] = True
    groups = connected(joined)
    size = int(groups.max()) + 1
    weights = sum_by(fitted.weights, groups[modes.modes], size)
    return unseen(weights, sum_by(basins.sightings, groups[count:], size))


def _paced(tuning: Tuning, stage: Balance, context: Context) -> Tuning:
    """Choose the cheapest sweeps, and generations of offspring in each, that forget a draw."""
    if stage.memory > max(context.budget, MAX_THINNING):
        return tuning  # No spacing would mend a run that warm-up gave up on.
    # Stiff places are entered and left too seldom for one round to show their memory.
    memory = stage.memory + tuning.retry * min(stage.memory, ROUND / 2)
    rate = -math.log(CORRELATION) / memory
    # A particle that one offspring failed to replace is likelier to outlast the next.
    gain = -0.6 * math.log1p(-min(stage.acceptance, 0.9))

    def sweeps(generations: int) -> int:
        return math.ceil(-math.log(CORRELATION) / (rate + (generations - 1) * gain) - 0.2)

    # With one basin and few births, what is slow is what the offspring do not reach.
    leading = stage.acceptance > LEADING or len(stage.basins) > 1
    choices = range(1, ROUND if effort.is_plain(context) and leading and not tuning.retry else 2)
    step = context.work(context.settings.particles)
    whole = step + 2 * context.work(0)
    best = min(
        choices, key=lambda g: max(1, sweeps(g)) * (tuning.leapfrog_steps * step + g * whole)
    )
    return spaced(replace(tuning, generations=best), sweeps(best), context)


def spaced(tuning: Tuning, sweeps: float, context: Context) -> Tuning:
    """Hand out every so many sweeps, as far as the model's cost allows."""
    affordable = effort.steps_a_draw(context) // (tuning.leapfrog_steps * (1 + 2 * tuning.retry))
    return replace(tuning, thinning=max(1, int(min(sweeps, affordable, MAX_THINNING))))


def as_asked(tuning: Tuning, narrowest: float, context: Context) -> Tuning:
    """Put in the approximate moves that the user chose, sized by the narrowest sd."""
    settings = context.settings
    if settings.birth_death == "clock":
        bandwidth = settings.bandwidth or CLOCK_BANDWIDTH * narrowest
        tuning = replace(tuning, birth_death="clock", bandwidth=bandwidth, time_step=TIME_STEP)
    if settings.dynamics in UNADJUSTED:
        time_step = settings.step_size or TIME_STEP * narrowest**2
        tuning = replace(
            tuning, dynamics=settings.dynamics, time_step=time_step, thinning=MAX_THINNING
        )
    return tuning
