"""A stage of several sweeps, written as a generator that yields after each.

A generator cannot be stored. But the seed and the sweep's number fix all its random numbers, so a
resumed run repeats the sweeps since the stage began, and arrives at the same point.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.frame import Frame
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Sampling


class Swept(NamedTuple):
    """The result of one sweep, for the run's hooks and its progress bar."""

    phase: str
    ensemble: Ensemble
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
        begun = Paused(self.ensemble, self, context.epoch, context.frame, context.spent)
        return begun.advance(context)

    def finish(self, context: Context) -> Stage:
        context.go_to(context.epoch + 1)  # The generator then finds no sweeps left, and ends.
        stage: Stage = self
        while not isinstance(stage, Sampling):
            stage = stage.advance(context)[0]
        return stage


@dataclass(frozen=True)
class Paused(LongStage):
    """A `LongStage` between two of its sweeps."""

    stage: LongStage
    # The context's values when that stage began.
    epoch: int
    frame: Frame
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
        (owner, sweeps), context.paused = context.paused, (None, None)
        try:
            sweeps = sweeps if owner is self else self._replay(context)
            phase, ensemble, counts, modes, checked = next(sweeps)
        except StopIteration as end:
            following: Stage = end.value
            if isinstance(following, Sampling):
                return following, Counts()
            return following.advance(context)
        paused = replace(self, ensemble=ensemble, last_phase=phase, modes=modes, checked=checked)
        context.paused = paused, sweeps
        return paused, counts

    def _replay(self, context: Context) -> Sweeps[Stage]:
        """Return a new generator, after replaying the stage's sweeps before the present one."""
        now, gradients = context.epoch, context.gradients
        context.enter(self.frame)
        context.spent, sweeps = self.spent, self.stage.sweeps(context)
        try:
            for epoch in range(self.epoch, now):
                context.go_to(epoch)
                next(sweeps)
        finally:
            context.go_to(now)
            context.gradients = gradients
        return sweeps
