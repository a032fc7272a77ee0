"""Choose between the ordinary plan and the short one, and fit it to a time limit."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from torch_bdl.fit import short
from torch_bdl.fit.plan import AMPLE_WORK, EPOCHS, MOST_WORK, Plan, plan, step_work
from torch_bdl.fit.prepare import Setup
from torch_bdl.fit.speed import Speed
from torch_bdl.network.limits import TimeLimit

# The short plan has this many chains if there is no time limit.
SHORT_CHAINS = 4
# Under a generous time limit, a plan has at most this many times the steps that `effort` asks for.
# `TimedPace` may double them.
MOST_GROWTH = 5.0
# With fewer steps in its final run, the ordinary plan loses more to its trials than it gains.
FEWEST_FINAL_STEPS = 500
# Held-out rows are left out if scoring them all would take more than this fraction of the time,
# down to this number.
SCORING_FRACTION, FEWEST_SCORED_ROWS = 0.15, 100
BISECTIONS = 30


class Planner:
    """Makes the plans of one fit.

    Args:
        trained: The user's keyword.
        seen: Whether the module may have been trained on the held-out rows.
        options: The user's keywords for the kernel.
    """

    def __init__(
        self, setup: Setup, trained: bool | None, seen: bool, options: Mapping[str, Any]
    ) -> None:
        self.seen = seen
        self.setup, self.task, self.dynamics = setup, setup.parts.kept, options.get("dynamics")
        given = options.get("initial_particles")
        self.chains: int | None = options.get("num_particles")
        if given and not self.chains:
            self.chains = len(next(iter(given.values())))
        self.adamw = setup.defaults.adamw and not (self.dynamics or options.get("step_size"))
        self.has_body = any(not weight.requires_grad for weight in setup.module.parameters())
        self.fine_tunes = setup.trained or (self.has_body and trained is not False)

    def ordinary(self, effort: float) -> Plan:
        classifies = self.setup.likelihood.classifies
        adamw = classifies and self.adamw
        return plan(self.task, classifies, effort, self.chains, self.dynamics, adamw)

    def _usual(self, effort: float) -> Plan:
        """Return the ordinary plan, without a cold trial if rows that were seen would favour it."""
        chosen = self.ordinary(effort)
        if not self.seen:
            return chosen
        return chosen._replace(trials=chosen.trials[-1:], finals=chosen.finals[-1:])

    def untimed(self, effort: float) -> Plan:
        """Return a plan that depends on no measured time."""
        if not self._prefers_short():
            return self._usual(effort)
        chains = self.chains or SHORT_CHAINS
        most = MOST_WORK / step_work(self.task, chains, short.batch_size(self.task))
        return self._short(chains, effort * min(most, short.enough_steps(self.task, True)))

    def timed(self, effort: float, limit: TimeLimit, speed: Speed) -> Plan:
        """Return the longest plan that ends within the limit, or raise if none does."""
        size = short.batch_size(self.task)
        speed.measure(self.chains or short.FEWEST_CHAINS, size, limit.seconds)
        if not self._prefers_short():

            def ordinary(fraction: float) -> Plan:
                return self._usual(fraction * MOST_GROWTH * effort)

            chosen = _longest(ordinary, limit, speed)
            if self._is_long_enough(chosen):
                for each in dict.fromkeys(trial.batch_size for trial in chosen.trials):
                    speed.measure(chosen.chains, each, limit.seconds)
                chosen = _longest(ordinary, limit, speed)
            if self._is_long_enough(chosen):
                return _checked(chosen, limit, speed)
        work = max(1.0, limit.left / speed.rates.get(size, min(speed.rates.values())))
        chains = self.chains or short.affordable_chains(self.task, work, self.fine_tunes)
        most = MOST_GROWTH * effort * short.enough_steps(self.task, self.fine_tunes)
        chosen = _longest(lambda fraction: self._short(chains, fraction * most), limit, speed)
        return _checked(chosen, limit, speed)

    def _short(self, chains: int, steps: float) -> Plan:
        return short.short_plan(self.task, chains, steps, self.fine_tunes)

    def _prefers_short(self) -> bool:
        """Whether the ordinary plan would train a costly pretrained network needlessly long."""
        usual = self.ordinary(1.0)
        if not (self.adamw and self.fine_tunes) or usual.work < AMPLE_WORK:
            return False
        final, rows = usual.finals[-1], len(self.task.rows)
        return self.has_body or final.steps * (final.batch_size or rows) > EPOCHS * rows

    def _is_long_enough(self, ordinary: Plan) -> bool:
        return not self.adamw or ordinary.finals[-1].steps >= FEWEST_FINAL_STEPS


def _longest(make: Callable[[float], Plan], limit: TimeLimit, speed: Speed) -> Plan:
    """Return make(fraction) for the largest fraction, up to 1, that fits in the time left."""
    left, rows = limit.left, len(speed.setup.parts.held_out.rows)

    def with_affordable_scoring(chosen: Plan) -> Plan:
        runs = len(chosen.trials) + 1
        scoring = speed.plan_seconds(chosen)[1] - runs * speed.overhead
        affordable = math.floor(rows * SCORING_FRACTION * left / scoring)
        return chosen._replace(scored_rows=min(rows, max(FEWEST_SCORED_ROWS, affordable)))

    low, high = 2.0**-BISECTIONS, 1.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if sum(speed.plan_seconds(with_affordable_scoring(make(middle)))) <= left:
            low = middle
        else:
            high = middle
    return with_affordable_scoring(make(low))


def _checked(chosen: Plan, limit: TimeLimit, speed: Speed) -> Plan:
    limit.require(sum(speed.plan_seconds(chosen)), "The shortest fit")
    return chosen
