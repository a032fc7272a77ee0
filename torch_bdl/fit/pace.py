"""Keep a fit's runs within its time limit, and record their lengths for a checkpoint."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_bdl.fit.plan import KEPT_ELEMENTS, Plan, Schedule
from torch_bdl.fit.speed import Speed
from torch_bdl.network.limits import TimeLimit
from torch_bdl.run.stored.disk import load_whole, save_whole

# The time that is kept for the check against plain AdamW, as a fraction of the limit.
CHECK_FRACTION = 0.04
# If a fit proves faster than planned, a run's sweeps grow by at most this factor, and so does the
# number of its draws.
MOST_GROWTH = 2.0


class PlanFile:
    """A plan, and the schedule that each run that has begun really had. `path` may be None."""

    def __init__(self, plan: Plan, path: Path | None) -> None:
        self.plan, self.path, self.resumed = plan, path, False
        self.begun: dict[str, Schedule] = {}
        self.finished: list[str] = []

    @classmethod
    def read(cls, path: Path) -> "PlanFile":
        stored = load_whole(path, f"The checkpoint {str(path)!r}")
        fields = stored["plan"]
        for key in ("trials", "finals"):
            fields[key] = [Schedule(**each) for each in fields[key]]
        file = cls(Plan(**fields), path)
        file.begun = {name: Schedule(**each) for name, each in stored["begun"].items()}
        file.finished, file.resumed = stored["finished"], True
        return file

    def write(self) -> None:
        if self.path is None:
            return
        fields: dict[str, Any] = self.plan._asdict()
        for key in ("trials", "finals"):
            fields[key] = [each._asdict() for each in fields[key]]
        begun = {name: each._asdict() for name, each in self.begun.items()}
        content = {"version": 1, "plan": fields, "begun": begun, "finished": self.finished}
        save_whole(content, self.path, f"The checkpoint {os.fspath(self.path)!r}")


class Pace:
    """Runs each schedule as it was planned, or as it was recorded."""

    def __init__(self, file: PlanFile) -> None:
        self.file = file

    def begin(self, name: str, planned: Schedule) -> Schedule:
        """Return the schedule for the run that starts now."""
        return self.file.begun.get(name, planned)

    def swept(self) -> None:
        """Note that a sweep has ended."""

    def draws(self, name: str, schedule: Schedule) -> Iterator[int]:
        """Yield once for each batch of draws that the run is to take."""
        return iter(range(schedule.draw_batches))

    def end(self, name: str, schedule: Schedule) -> None:
        """Note the schedule that the run really had."""


class TimedPace(Pace):
    """Gives each run its share of the time left, at the speed of the sweeps so far."""

    def __init__(self, file: PlanFile, limit: TimeLimit, speed: Speed) -> None:
        super().__init__(file)
        self.plan, self.limit, self.speed = file.plan, limit, speed
        self.growth = 1.0 if file.resumed else MOST_GROWTH
        self.trials_done = 0
        self.sweep_ends: list[float] = []  # in the present run
        self.deadline = 0.0  # for the present run, with the scoring of its draws

    def begin(self, name: str, planned: Schedule) -> Schedule:
        steps, other = self.speed.run_seconds(self.plan, planned, self._in_trial)
        all_steps, all_other = steps, other
        if self._in_trial:
            all_steps, all_other = self.speed.plan_seconds(self.plan, self.trials_done)
        left = self.limit.left - (0 if self.plan.short else CHECK_FRACTION * self.limit.seconds)
        factor = min(self.growth, max(0.0, left - all_other) / all_steps)
        self.deadline, self.sweep_ends = time.perf_counter() + factor * steps + other, []
        if name not in self.file.begun:
            length = max(2, round(factor * planned.sweep_steps))
            self.file.begun[name] = planned._replace(sweep_steps=length)
            self.file.write()
        return self.file.begun[name]

    def swept(self) -> None:
        self.sweep_ends.append(time.perf_counter())

    def draws(self, name: str, schedule: Schedule) -> Iterator[int]:
        if name in self.file.finished:
            yield from range(schedule.draw_batches)
            return
        weights = sum(weight.numel() for weight in self.speed.setup.parts.kept.weights.values())
        most = min(self.growth * schedule.draw_batches, KEPT_ELEMENTS / self.plan.chains / weights)
        scoring = self.speed.scoring_seconds(self.plan, self._in_trial)
        for done in range(max(schedule.draw_batches, int(most))):
            self._update_speed(schedule)
            step = self.speed.step_seconds(self.plan.chains, schedule.batch_size)
            # Stop at whichever draw ends nearest to the deadline.
            halfway = (schedule.sweep_steps * step + scoring) / 2
            if done and time.perf_counter() + done * scoring + halfway > self.deadline:
                return
            yield done

    def end(self, name: str, schedule: Schedule) -> None:
        self._update_speed(schedule)
        self.trials_done += 1
        if name not in self.file.finished:
            self.file.begun[name] = schedule
            self.file.finished.append(name)
            self.file.write()

    @property
    def _in_trial(self) -> bool:
        return self.trials_done < len(self.plan.trials)

    def _update_speed(self, schedule: Schedule) -> None:
        ends = self.sweep_ends
        if len(ends) > 1:
            sweep = (ends[-1] - ends[0]) / (len(ends) - 1)
            self.speed.record(self.plan.chains, schedule.batch_size, sweep / schedule.sweep_steps)
