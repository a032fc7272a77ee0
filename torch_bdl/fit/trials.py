"""Short runs at each temperature, and the choice between them on held-out rows."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from torch_bdl.fit.judge import Verdict, is_clear, judge
from torch_bdl.fit.legs import Draws, Runner
from torch_bdl.fit.plan import Leg
from torch_bdl.fit.rows import Split
from torch_bdl.fit.units import Units
from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.predict import Prediction
from torch_bdl.network.prior import Prior
from torch_bdl.network.task import Task

# A cold chain's prior sd, times √(fan-in / T). It is not learnt, as the evidence for a cold
# posterior holds the chains too tight to differ, and a mixture gains by their differences.
WIDE = 10.0
# The standard errors by which cold chains must lead. In doubt the posterior itself is the safer.
COLD_LEAD = 0.5
# Warm-up looks at held-out rows after every sweep, and so at no more than these.
WATCHED = 1000


@dataclass(frozen=True, eq=False)
class Trial:
    leg: Leg
    prior: Prior  # to go on with
    draws: Draws  # without the samples
    verdict: Verdict
    training_nll: float


def try_each(
    runner: Runner, learning: Prior, law: Likelihood, parts: Split, units: Units | None
) -> Iterator[Trial]:
    watched, seen, draws = _some(parts.held_out), _some(parts.kept), None
    for leg in runner.plan.trials:
        prior = learning if leg.temperature == 1 else _cold(learning, parts.kept, leg.temperature)
        # Minibatches train slowly, so a second trial on them goes on from the first.
        start = draws if leg.batch_size else None
        draws = runner.run(
            f"trial_at_{leg.temperature:g}", leg, prior, (parts.kept, watched), start
        )
        if leg.batch_size is not None:  # whose noise would shift a learnt scale without end
            scales = {**prior.scales, **_learnt(prior, draws.samples)}
            prior = replace(prior, scales=scales, learnt=frozenset())
        verdict, fit = (
            judge(Prediction(task, law, draws.samples), units, False)
            for task in (parts.held_out, seen)
        )
        draws = draws._replace(samples={})
        yield Trial(leg, prior, draws, verdict, fit.figures["nll"])


def winner(trials: list[Trial]) -> Trial:
    cold, warm = trials[0], trials[-1]
    # A warm trial that went on from the cold, and fits the training rows better, only learnt on.
    if warm.leg.batch_size is not None and warm.training_nll < cold.training_nll:
        return cold
    return cold if is_clear(cold.verdict.scores - warm.verdict.scores, 0.0, COLD_LEAD) else warm


def described(
    learning: Prior, trial: Trial, samples: Mapping[str, Tensor]
) -> tuple[dict[str, float], str]:
    """Return the prior sd of each matrix in the final draws, and how it came about."""
    if trial.prior.learnt:
        return _learnt(trial.prior, samples), "learnt"
    scales = trial.prior.cooled(trial.leg.temperature).scales
    how = "learnt in training, then held" if trial.leg.temperature == 1 else "set wide, not learnt"
    return {name: scale for name, scale in scales.items() if name in learning.learnt}, how


def _some(task: Task) -> Task:
    return task.in_memory(min(WATCHED, 4 * (task.rows.batch_size or WATCHED)))


def _cold(learning: Prior, task: Task, temperature: float) -> Prior:
    """Widen the matrices that are new. Those that were trained keep their guess."""
    scales = dict(learning.scales)
    for name in learning.learnt:
        new = scales[name] == math.prod(task.weights[name].shape[1:]) ** -0.5
        scales[name] *= WIDE if new else 1 / math.sqrt(temperature)
    return replace(learning, scales=scales, learnt=frozenset())


def _learnt(prior: Prior, samples: Mapping[str, Tensor]) -> dict[str, float]:
    """Return the sd of each parameter whose prior learns it, from the later draws."""
    names = [name for name in prior.scales if name in prior.learnt]
    gaps = (samples[name].chunk(2)[-1] - prior.centres.get(name, 0.0) for name in names)
    return {name: float(gap.square().mean().sqrt()) for name, gap in zip(names, gaps, strict=True)}
