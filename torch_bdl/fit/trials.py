"""Short runs of cold and of warm chains, scored on held-out rows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice

import torch
from torch import Tensor

from torch_bdl.fit.calibration import calibrated
from torch_bdl.fit.judge import Verdict, judge
from torch_bdl.fit.plan import Schedule
from torch_bdl.fit.runs import Draws, Runner
from torch_bdl.network.dynamics.cycles import ChainSetting
from torch_bdl.network.predict import Prediction
from torch_bdl.network.prior import Prior
from torch_bdl.network.task import Task

# A cold chain's prior sd, times √(fan-in / T). It is not learnt, as the evidence for a cold
# posterior holds the chains too tight to differ, and a mixture gains by their differences.
WIDE = 10.0
# AdamW's chains take these in turn, or all take the first if there is no birth-death.
ADAMW_SETTINGS = (
    ChainSetting(learning_rate=2, weight_decay=1, weight_noise=0.0),
    ChainSetting(learning_rate=2, weight_decay=2, weight_noise=0.1),
    ChainSetting(learning_rate=1.2, weight_decay=1, weight_noise=0.0),
    ChainSetting(learning_rate=3, weight_decay=2, weight_noise=0.0),
    ChainSetting(learning_rate=2, weight_decay=2, weight_noise=0.2),
    ChainSetting(learning_rate=1, weight_decay=6, weight_noise=0.2),
    ChainSetting(learning_rate=0.3, weight_decay=3, weight_noise=0.3),
    ChainSetting(learning_rate=0.5, weight_decay=20, weight_noise=0.2),
)
# Warm-up looks at held-out rows after every sweep, and so at no more than these.
WATCHED = 1000


@dataclass(frozen=True, eq=False)
class Trial:
    schedule: Schedule
    final: Schedule  # what its surviving chains run next
    prior: Prior  # and under which prior
    settings: Sequence[ChainSetting]  # of each chain, if they run AdamW
    draws: Draws
    verdict: Verdict
    scores: Tensor  # each chain's calibrated log likelihood of each held-out row
    training_nll: float


def try_each(runner: Runner, learning: Prior, varied: bool) -> Iterator[Trial]:
    """Run the plan's trials. If `varied`, each AdamW chain has settings of its own."""
    setup, plan, draws = runner.setup, runner.plan, None
    law, parts = setup.likelihood, setup.parts
    watched, seen = _some(parts.held_out), _some(parts.kept)
    for schedule, final in zip(plan.trials, plan.finals, strict=True):
        prior, settings = learning, []
        if schedule.temperature == 0:
            prior = replace(learning, learnt=frozenset())
            settings = [*islice(cycle(ADAMW_SETTINGS[: None if varied else 1]), plan.chains)]
        elif schedule.temperature < 1:
            prior = _cold(learning, parts.kept, schedule.temperature)
        # Minibatches train slowly, so a second trial on them goes on from the first.
        start = draws.particles if draws and schedule.batch_size else None
        name = f"trial_at_{schedule.temperature:g}"
        draws = runner.run(name, schedule, prior, (parts.kept, watched), start, settings)
        if schedule.batch_size is not None:  # whose noise would shift a learnt scale without end
            scales = {**prior.scales, **_learnt(prior, draws.samples)}
            prior = replace(prior, scales=scales, learnt=frozenset())
        warm = (
            schedule.temperature == 1
            and schedule.batch_size is None
            and not setup.began_in_release_0_2
        )
        verdict, fit = (
            judge(Prediction(task, law, draws.samples), setup.units, False, warm)
            for task in (parts.held_out, seen)
        )
        y, scores = parts.held_out.targets, []
        for chain in range(plan.chains):
            alone = Prediction(parts.held_out, law, draws.of_chains([chain]).samples)
            scores.append(
                calibrated(alone, verdict.sharpness).log_prob(y).reshape(len(y), -1).sum(1)
            )
        yield Trial(
            schedule,
            final,
            prior,
            settings,
            draws,
            verdict,
            torch.stack(scores),
            fit.figures["nll"],
        )


def described(
    learning: Prior, trial: Trial, samples: Mapping[str, Tensor]
) -> tuple[dict[str, float], str]:
    """Return the prior sd of each matrix in the final draws, and how it came about."""
    if trial.prior.learnt:
        return _learnt(trial.prior, samples), "learnt"
    if trial.settings:
        return {}, "replaced by weight decay"
    scales = trial.prior.cooled(trial.schedule.temperature).scales
    how = (
        "learnt in training, then held"
        if trial.schedule.temperature == 1
        else "set wide, not learnt"
    )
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
