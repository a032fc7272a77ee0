"""Turn the exact moves that warm-up tuned into the moves that sampling will use."""

import math
from dataclasses import replace

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Findings, Settings
from torch_bdl.sampler.sweep import UNADJUSTED, Sampling
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup import effort
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.mixing import Mixing

SKIPPED = (
    "Birth-death is skipped: in warm-up it accepted {:.2%} of its proposals, too few to be worth "
    "their gradient evaluations."
)


def frozen(
    ensemble: Ensemble,
    tuning: Tuning,
    mixing: Mixing,
    findings: Findings,
    context: Context,
) -> Sampling:
    """End warm-up and return `Sampling`."""
    settings, space = context.settings, context.space
    findings = replace(findings, settled=findings.settled and mixing.settled)
    modes = findings.partition.count if findings.partition else math.inf
    tuning = _choose_thinning(tuning, mixing, modes > 1, context)
    # An offspring costs one gradient, and a draw by the local move costs spacing × (steps + 1).
    worthwhile = mixing.acceptance * mixing.spacing * (tuning.leapfrog_steps + 1) >= 0.5
    needed = settings.dynamics is None or (
        modes > 1 and mixing.acceptance > WARMUP.useless_acceptance
    )
    # Such models need the evidence, which birth-death estimates, to choose the number of components
    # or factors.
    needed |= bool(space.symmetry)
    if settings.birth_death == "metropolis" and not (tuning.birth_death and (worthwhile or needed)):
        findings = replace(findings, notes=(*findings.notes, SKIPPED.format(mixing.acceptance)))
        tuning = replace(tuning, birth_death=None)

    assert tuning.gaussians is not None
    heavy = tuning.gaussians.weights >= tuning.gaussians.weights.max() / 100
    tuning = as_asked(tuning, tuning.gaussians.take(heavy).narrowest(), settings)
    return Sampling(ensemble.cycled(settings.particles), tuning, findings, frame=space.frame)


def _choose_thinning(tuning: Tuning, mixing: Mixing, several: bool, context: Context) -> Tuning:
    """Choose the thinning and the generations per sweep that give a new draw at least cost."""
    if mixing.spacing > max(context.budget.sweeps, WARMUP.most_thinning):
        return tuning  # The chains do not mix, so no thinning would help.
    births_suffice = mixing.acceptance > 1 - WARMUP.correlation and not tuning.retry
    if births_suffice and tuning.birth_death and not context.space.target.batched:
        # In a loop every gradient counts, and the local move is needed only in the tails.
        tuning = replace(tuning, leapfrog_steps=1, local_period=WARMUP.rare_local_period)
    # Particles enter and leave stiff regions too seldom for one round to measure, so thin more.
    rare = tuning.retry and tuning.birth_death is not None
    decay = -math.log(WARMUP.correlation)
    rate = decay / (mixing.spacing + rare * min(mixing.spacing, WARMUP.round / 2))
    # The factor is below 1 because a particle that survived one offspring is likelier to survive
    # the next.
    gain = -0.6 * math.log1p(-min(mixing.acceptance, 0.9))

    def sweeps(generations: int) -> int:
        return max(1, math.ceil(decay / (rate + (generations - 1) * gain) - 0.2))

    # With one mode and few births, offspring miss the slow regions, so use one generation.
    leading = several or mixing.acceptance > WARMUP.leading_acceptance
    most = WARMUP.round if context.settings.has_exact_moves and leading and not tuning.retry else 2
    step = context.space.work(context.settings.particles)
    local = (tuning.leapfrog_steps + len(tuning.parts)) * step
    birth = step + 2 * context.space.work(0) + context.settings.particles * _proposal_work(tuning)
    best = min(range(1, most), key=lambda count: sweeps(count) * (local + count * birth))
    return spaced(replace(tuning, generations=best), sweeps(best), context.space, context.budget)


def _proposal_work(tuning: Tuning) -> int:
    """Return the work to draw one offspring, and to score it and its parent under the Gaussians."""
    assert tuning.gaussians is not None
    count, dim, rank = len(tuning.gaussians), tuning.gaussians.dim, tuning.gaussians.rank
    return dim * (200 + count * (60 + rank))


def spaced(tuning: Tuning, sweeps: float, space: Space, budget: Budget) -> Tuning:
    """Set the thinning to `sweeps`, or to less if the model is too expensive for that."""
    affordable = effort.steps_per_draw(space, budget) // (
        tuning.leapfrog_steps * (1 + 2 * tuning.retry)
    )
    return replace(tuning, thinning=max(1, int(min(sweeps, affordable, WARMUP.most_thinning))))


def as_asked(tuning: Tuning, narrowest: float, settings: Settings) -> Tuning:
    """Switch to the approximate moves that the user chose, scaled by the smallest sd."""
    if settings.birth_death == "clock":
        bandwidth = settings.bandwidth or WARMUP.clock_bandwidth * narrowest
        tuning = replace(
            tuning, birth_death="clock", bandwidth=bandwidth, time_step=WARMUP.time_step
        )
    if settings.dynamics in UNADJUSTED:
        time_step = settings.step_size or WARMUP.time_step * narrowest**2
        tuning = replace(
            tuning, dynamics=settings.dynamics, time_step=time_step, thinning=WARMUP.most_thinning
        )
    return tuning
