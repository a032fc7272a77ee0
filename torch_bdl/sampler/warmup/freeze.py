"""Turn the exact moves that warm-up tuned into the moves that the user asked for."""

from dataclasses import replace

import torch

from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.sweep import UNADJUSTED, Findings, Tuning
from torch_bdl.sampler.warmup.tune import MAX_THINNING

# Below this acceptance, birth-death does nothing for the draws of an ordinary run.
USELESS = 0.005
# Δt in units of the narrowest variance. ULA then inflates that variance by 2.5%.
TIME_STEP = 0.05
# The clocks' bandwidth in units of the narrowest standard deviation.
CLOCK_BANDWIDTH = 0.5


def final_tuning(
    tuning: Tuning, findings: Findings, acceptance: float, context: Context
) -> tuple[Tuning, Findings]:
    """Return what sampling will use, given the offspring's acceptance at the end of warm-up."""
    settings, gaussians = context.settings, tuning.gaussians
    assert gaussians is not None
    tuning = replace(tuning, dynamics=settings.dynamics, birth_death=settings.birth_death)
    if settings.birth_death == "metropolis" and settings.dynamics and acceptance < USELESS:
        note = f"Birth-death is skipped: in warm-up it accepted {acceptance:.2%} of the offspring."
        findings = replace(findings, notes=(*findings.notes, note))
        tuning = replace(tuning, birth_death=None)

    if settings.dynamics in UNADJUSTED or settings.birth_death == "clock":
        factors = gaussians.factors[gaussians.weights >= gaussians.weights.max() / 100]
        narrowest = float((torch.linalg.svdvals(factors) if gaussians.dense else factors).min())
        tuning = replace(tuning, time_step=TIME_STEP)
        if settings.dynamics in UNADJUSTED:
            time_step = settings.step_size or TIME_STEP * narrowest**2
            tuning = replace(tuning, time_step=time_step, thinning=MAX_THINNING)
        if settings.birth_death == "clock":
            tuning = replace(tuning, bandwidth=settings.bandwidth or CLOCK_BANDWIDTH * narrowest)
    return tuning, findings
