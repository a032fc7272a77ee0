"""Trials: short runs, cold (below temperature 1) or warm (at 1), scored on held-out rows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice

import torch
from torch import Tensor

from torch_bdl.fit.judge import Verdict, judge
from torch_bdl.fit.plan import Schedule
from torch_bdl.fit.runs import Draws, Runner
from torch_bdl.network.chains.plan import ChainSetting
from torch_bdl.network.predict import Prediction
from torch_bdl.network.prior import Prior
from torch_bdl.network.task import Task

# A cold chain's prior sd is this times √(temperature / fan-in). It is not learnt: a learnt sd would
# be so small that the chains would be alike, and the mixture needs them to differ.
COLD_PRIOR_FACTOR = 10.0
# The AdamW chains take these settings in order. Without birth-death, all take the first.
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
# Warm-up scores held-out rows after every sweep, so it uses at most this many.
MAX_SCORED_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Trial:
    schedule: Schedule
    final: Schedule  # what its surviving chains run next
    prior: Prior  # the prior of that run
    settings: Sequence[ChainSetting]  # of each chain, if they run AdamW
    draws: Draws
    verdict: Verdict
    scores: Tensor  # each chain's calibrated log likelihood of each held-out row
    training_nll: float


def try_each(runner: Runner, base_prior: Prior, varied: bool) -> Iterator[Trial]:
    """Run the plan's trials. If `varied`, each AdamW chain has settings of its own."""
    setup, plan, draws = runner.setup, runner.plan, None
    likelihood, parts = setup.likelihood, setup.parts
    held_out_subset, training_subset = _subsample_rows(parts.held_out), _subsample_rows(parts.kept)
    for schedule, final in zip(plan.trials, plan.finals, strict=True):
        prior, settings = base_prior, []
        if schedule.temperature == 0:
            prior = replace(base_prior, learnt=frozenset())
            choices = ADAMW_SETTINGS if varied else ADAMW_SETTINGS[:1]
            settings = list(islice(cycle(choices), plan.chains))
        elif schedule.temperature < 1:
            prior = _cold_prior(base_prior, parts.kept, schedule.temperature)
        # Minibatches train slowly, so a second minibatch trial continues from the first.
        start = draws.particles if draws and schedule.batch_size else None
        name = f"trial_at_{schedule.temperature:g}"
        draws = runner.run(name, schedule, prior, (parts.kept, held_out_subset), start, settings)
        # Fix the learnt prior scales: minibatch noise would make them drift without limit.
        if schedule.batch_size is not None:
            scales = {**prior.scales, **_learnt_scales(prior, draws.samples)}
            prior = replace(prior, scales=scales, learnt=frozenset())
        warm = (
            schedule.temperature == 1
            and schedule.batch_size is None
            and setup.defaults.warm_calibration
        )
        verdict, fit = (
            judge(Prediction(task, likelihood, draws.samples), setup.units, False, warm)
            for task in (parts.held_out, training_subset)
        )
        y, scores = parts.held_out.targets, []
        for chain in range(plan.chains):
            alone = Prediction(parts.held_out, likelihood, draws.of_chains([chain]).samples)
            predictive = likelihood.calibrated(alone, verdict.sharpness, None)
            scores.append(parts.held_out.scores(likelihood, predictive, y))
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
    base_prior: Prior, trial: Trial, samples: Mapping[str, Tensor]
) -> tuple[dict[str, float], str]:
    """Return the prior sd of each matrix in the final draws, and how it was chosen."""
    if trial.prior.learnt:
        return _learnt_scales(trial.prior, samples), "learnt"
    if trial.settings:
        return {}, "replaced by weight decay"
    scales = trial.prior.cooled(trial.schedule.temperature).scales
    how = (
        "learnt in training, then fixed"
        if trial.schedule.temperature == 1
        else "set wide, not learnt"
    )
    return {name: scale for name, scale in scales.items() if name in base_prior.learnt}, how


def _subsample_rows(task: Task) -> Task:
    return task.in_memory(min(MAX_SCORED_ROWS, 4 * (task.rows.batch_size or MAX_SCORED_ROWS)))


def _cold_prior(base_prior: Prior, task: Task, temperature: float) -> Prior:
    """Widen the prior of untrained matrices. Trained ones keep their sd once it is tempered."""
    scales = dict(base_prior.scales)
    for name in base_prior.learnt:
        new = scales[name] == math.prod(task.weights[name].shape[1:]) ** -0.5
        scales[name] *= COLD_PRIOR_FACTOR if new else 1 / math.sqrt(temperature)
    return replace(base_prior, scales=scales, learnt=frozenset())


def _learnt_scales(prior: Prior, samples: Mapping[str, Tensor]) -> dict[str, float]:
    """Estimate each learnt prior sd from the later half of the draws."""
    names = [name for name in prior.scales if name in prior.learnt]
    gaps = (samples[name].chunk(2)[-1] - prior.centres.get(name, 0.0) for name in names)
    return {name: float(gap.square().mean().sqrt()) for name, gap in zip(names, gaps, strict=True)}
