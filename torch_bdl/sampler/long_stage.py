"""A stage of several sweeps, written as a generator that yields after each.

A generator cannot be stored. But the seed and the sweep's number fix all its random numbers, so a
resumed run repeats the sweeps since the stage began, and arrives at the same point.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.records import parts
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.frame import Frame
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Sampling


class Swept(NamedTuple):
    """The result of one sweep, for the run's hooks and its progress bar."""

    phase: str
    ensemble: Ensemble
    frame: Frame
    counts: Counts
    modes: int = 0
    checked: Ensemble | None = None  # the points at which to look for rounding errors in V


Result = TypeVar("Result")
Sweeps = Generator[Swept, None, Result]


@dataclass(frozen=True)
class LongStage(Stage):
    def sweeps(self, context: Context) -> Sweeps[Stage]:
        """Yield after each sweep, and return the next stage."""
        raise NotImplementedError

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        begun = Paused(
            self.ensemble, self, context.budget.epoch, context.budget.spent, frame=self.frame
        )
        return begun.advance(context)

    def finish(self, context: Context) -> Stage:
        context.go_to(context.budget.epoch + 1)  # The generator finds no sweeps left, and ends.
        stage: Stage = self
        while not isinstance(stage, Sampling):
            stage = stage.advance(context.in_frame(stage.frame))[0]
        return stage


@dataclass(frozen=True)
class Paused(LongStage):
    """A `LongStage` between two of its sweeps."""

    stage: LongStage
    # The budget's values when that stage began.
    epoch: int
    spent: float
    # The fields of the last `Swept`.
    last_phase: str = ""
    modes: int = 0
    checked: Ensemble | None = None

    @property
    def phase(self) -> str:  # type: ignore[override]
        return self.last_phase

    @property
    def mode_count(self) -> int:
        return self.modes

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        try:
            # The generator is no field: it goes on from here only once, and cannot be stored.
            sweeps = vars(self).pop("_sweeps", None) or self._replay(context)
            swept = next(sweeps)
        except StopIteration as end:
            following: Stage = end.value
            if isinstance(following, Sampling):
                return following, Counts()
            return following.advance(context.in_frame(following.frame))
        paused = replace(
            self,
            ensemble=swept.ensemble,
            frame=swept.frame,
            last_phase=swept.phase,
            modes=swept.modes,
            checked=swept.checked,
        )
        vars(paused)["_sweeps"] = sweeps
        return paused, swept.counts

    def __getstate__(self) -> dict[str, Any]:
        return parts(self)

    def _replay(self, context: Context) -> Sweeps[Stage]:
        """Return a new generator, after replaying the stage's sweeps before the present one."""
        budget = context.budget
        now, gradients = budget.epoch, budget.gradients
        budget.spent, sweeps = self.spent, self.stage.sweeps(context.in_frame(self.stage.frame))
        try:
            for epoch in range(self.epoch, now):
                context.go_to(epoch)
                next(sweeps)
        finally:
            context.go_to(now)
            budget.gradients = gradients
        return sweeps
