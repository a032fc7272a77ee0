"""Turn the exact moves that warm-up tuned into the moves that sampling will use."""

import math
from dataclasses import replace

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.sweep import UNADJUSTED, Sampling, Tuning
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.numbers import WARMUP
from torch_bdl.sampler.warmup.tune.mixing import Mixing

SKIPPED = (
    "Birth-death is skipped: in warm-up it accepted {:.2%} of the offspring, which does not pay "
    "for their gradients."
)


def frozen(
    ensemble: Ensemble, tuning: Tuning, mixing: Mixing, several: bool, context: Context
) -> Sampling:
    """End warm-up, whose search found `several` basins or one."""
    settings, frame, findings = context.settings, context.frame, context.findings
    findings = replace(findings, settled=findings.settled and mixing.settled)
    tuning = _paced(tuning, mixing, several, context)
    # An offspring costs one gradient, and a draw by the local move alone costs so many.
    earning = mixing.acceptance * mixing.spacing * (tuning.leapfrog_steps + 1) >= 0.5
    modes = findings.partition.count if findings.partition else math.inf
    needed = settings.dynamics is None or (
        modes > 1 and mixing.acceptance > WARMUP.useless_acceptance
    )
    # The evidence is what chooses the number of components or factors.
    needed |= frame.cell is not None or frame.rotation is not None
    if settings.birth_death == "metropolis" and not (tuning.birth_death and (earning or needed)):
        findings = replace(findings, notes=(*findings.notes, SKIPPED.format(mixing.acceptance)))
        tuning = replace(tuning, birth_death=None)

    assert tuning.gaussians is not None
    heavy = tuning.gaussians.weights >= tuning.gaussians.weights.max() / 100
    tuning = as_asked(tuning, tuning.gaussians.take(heavy).narrowest(), context)
    return Sampling(ensemble.cycled(settings.particles), tuning, findings)


def _paced(tuning: Tuning, mixing: Mixing, several: bool, context: Context) -> Tuning:
    """Choose the cheapest sweeps, and generations of offspring in each, that give a new draw."""
    if mixing.spacing > max(context.budget, WARMUP.most_thinning):
        return tuning  # No spacing would help a run that warm-up gave up on.
    # Stiff places are entered and left too seldom for one round to show it.
    rare = tuning.retry and tuning.birth_death is not None
    decay = -math.log(WARMUP.correlation)
    rate = decay / (mixing.spacing + rare * min(mixing.spacing, WARMUP.round / 2))
    # A particle that one offspring failed to replace is likelier to outlast the next.
    gain = -0.6 * math.log1p(-min(mixing.acceptance, 0.9))

    def sweeps(generations: int) -> int:
        return max(1, math.ceil(decay / (rate + (generations - 1) * gain) - 0.2))

    # With one basin and few births, what is slow is what the offspring do not reach.
    leading = several or mixing.acceptance > WARMUP.leading_acceptance
    most = WARMUP.round if effort.is_plain(context) and leading and not tuning.retry else 2
    step = context.work(context.settings.particles)
    local, birth = (tuning.leapfrog_steps + len(tuning.parts)) * step, step + 2 * context.work(0)
    best = min(range(1, most), key=lambda count: sweeps(count) * (local + count * birth))
    return spaced(replace(tuning, generations=best), sweeps(best), context)


def spaced(tuning: Tuning, sweeps: float, context: Context) -> Tuning:
    """Take draws every so many sweeps, as far as the model's cost allows."""
    affordable = effort.steps_a_draw(context) // (tuning.leapfrog_steps * (1 + 2 * tuning.retry))
    return replace(tuning, thinning=max(1, int(min(sweeps, affordable, WARMUP.most_thinning))))


def as_asked(tuning: Tuning, narrowest: float, context: Context) -> Tuning:
    """Put in the approximate moves that the user chose, sized by the narrowest sd."""
    settings = context.settings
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
