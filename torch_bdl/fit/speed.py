"""Time a few steps of a fit, and estimate from them how long its runs take."""

import time
from dataclasses import dataclass, field

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.threads import threads_for
from torch_bdl.fit.plan import Plan, Schedule, step_work
from torch_bdl.fit.prepare import Setup
from torch_bdl.fit.start import centred_prior
from torch_bdl.network.chains.moves.adamw import adamw_cycle
from torch_bdl.network.target import NetworkTarget
from torch_bdl.sampler.budget import SECOND
from torch_bdl.target import TargetOptions

# Steps are timed for about this fraction of the time limit, and this many seconds at most.
TIMED_FRACTION, MOST_TIMED_SECONDS = 0.01, 0.5
# A run takes this many gradients before its first step.
STARTING_STEPS = 2
# The work of scoring a draw: a forward pass as a fraction of a gradient, calibration for each
# output, and a fixed cost.
FORWARD_FRACTION, CALIBRATION_WORK, DRAW_WORK = 0.5, 500, 0.0002 * SECOND
# How often each draw is run on the held-out rows, or as many others: in a trial that is compared
# with others, and in a final run that is scored itself.
TRIAL_PASSES, FINAL_PASSES = 4, 2


@dataclass
class Speed:
    """The measured speed of a fit.

    Attributes:
        rates: Seconds for each unit of estimated work, by batch size. None means all rows.
        overhead: The seconds that it takes to set up a run.
    """

    setup: Setup
    rates: dict[int | None, float] = field(default_factory=dict)
    overhead: float = 0.0

    def measure(self, chains: int, batch_size: int | None, limit: float) -> None:
        """Time a few steps. `limit` is the time limit of the whole fit."""
        setup, task, began = self.setup, self.setup.parts.kept, time.perf_counter()
        target = NetworkTarget(
            setup.module,
            task,
            setup.likelihood,
            centred_prior(task, predicts=True, output_size=1.0),
            TargetOptions(),
            temperature=1.0,
            batch_size=batch_size,
            judged=False,
            train_mode=setup.train_mode if batch_size else (),
        )
        built = time.perf_counter() - began
        allowed = min(MOST_TIMED_SECONDS, TIMED_FRACTION * limit)
        with threads_for(target.threaded):
            step = first = _step_seconds(target, chains, 1)
            if first < 10 * allowed:  # The first step is slow, as it may trace the gradient.
                step = _step_seconds(target, chains, 1)
            if step < allowed / 2:
                step = _step_seconds(target, chains, round(allowed / step))
        self.overhead = built + max(0.0, first - step) + STARTING_STEPS * step
        self.record(chains, batch_size, step)

    def record(self, chains: int, batch_size: int | None, step_seconds: float) -> None:
        self.rates[batch_size] = step_seconds / step_work(self.setup.parts.kept, chains, batch_size)

    def step_seconds(self, chains: int, batch_size: int | None) -> float:
        return self._rate(batch_size) * step_work(self.setup.parts.kept, chains, batch_size)

    def scoring_seconds(self, plan: Plan, is_trial: bool) -> float:
        """Return the time that it takes to score one draw of each chain, after a run."""
        parts = self.setup.parts
        if plan.short:
            passes = 0 if is_trial else 1
        elif is_trial:
            passes = TRIAL_PASSES
        else:
            passes = 1 if parts.refits else FINAL_PASSES
        row_work = FORWARD_FRACTION * parts.kept.cost.work
        if not self.setup.likelihood.classifies:
            row_work += CALIBRATION_WORK * parts.kept.outputs[0].numel()
        rows = min(len(parts.held_out.rows), plan.scored_rows or len(parts.held_out.rows))
        return min(self.rates.values()) * plan.chains * passes * (rows * row_work + DRAW_WORK)

    def run_seconds(self, plan: Plan, schedule: Schedule, is_trial: bool) -> tuple[float, float]:
        """Return the time of a run's steps, and that of all its other work."""
        scoring = self.scoring_seconds(plan, is_trial)
        other = self.overhead + schedule.draw_batches * scoring
        if is_trial and not plan.short:  # Its warm-up scores the chains after each sweep.
            other += schedule.warm_up * scoring / TRIAL_PASSES
        return schedule.steps * self.step_seconds(plan.chains, schedule.batch_size), other

    def plan_seconds(self, plan: Plan, trials_done: int = 0) -> tuple[float, float]:
        """Like `run_seconds`, for the trials that are left and the longest final run."""
        runs = [self.run_seconds(plan, trial, True) for trial in plan.trials[trials_done:]]
        runs.append(max((self.run_seconds(plan, final, False) for final in plan.finals), key=sum))
        return sum(steps for steps, _ in runs), sum(other for _, other in runs)

    def _rate(self, batch_size: int | None) -> float:
        return self.rates.get(batch_size) or min(self.rates.values())


def _step_seconds(target: NetworkTarget, chains: int, steps: int) -> float:
    """Time AdamW steps that go nowhere. Those of the other dynamics cost about the same."""
    generator = torch.Generator(target.device).manual_seed(0)
    positions = target.starts.draw(chains, generator)
    zeros, began = torch.zeros_like(positions), time.perf_counter()
    moved, _ = adamw_cycle(
        Ensemble(positions, zeros[:, 0], zeros),
        target.estimates(steps, generator),
        squares=zeros + 1,
        learning_rates=zeros,
        decays=zeros[:, :1],
        centre=0.0,
        weight_noise=zeros,
        steps=steps,
        generator=generator,
    )
    moved.positions[0, 0].item()  # Wait for a GPU to finish.
    return (time.perf_counter() - began) / steps
