"""Evaluate a target in any frame, on all the ranks."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_bdl.core.centring import Centring, same_centring
from torch_bdl.core.ensemble import Potential
from torch_bdl.core.team import Team
from torch_bdl.problem import Base, Problem
from torch_bdl.sampler.deadline import Deadline, OutOfTime
from torch_bdl.sampler.frame import Frame
from torch_bdl.sampler.joined import Joined
from torch_bdl.symmetry.base import Symmetry
from torch_bdl.symmetry.kinds import symmetry_of

Result = TypeVar("Result")


class Evaluator:
    """Traces the target once for each frame, and keeps the ranks on the same form of it."""

    def __init__(self, base: Base, team: Team) -> None:
        self.base, self.team, self._form = base, team, base.form
        self.deadline = Deadline()  # only the first rank's counts
        self._traced: list[tuple[bool, Centring | None, Problem]] = [(False, None, base)]

    def symmetry_in(self, frame: Frame) -> Symmetry | None:
        """Return the frame's symmetry, with the target in that frame, or None if it has none."""
        if (target := self._target(frame.wide, frame.centring)) is None:
            return None
        if frame.joined is not None:
            target = Joined(target, frame.joined)
        return symmetry_of(frame.cell, frame.rotation, self.base, target)

    def evaluate(
        self, potential: Potential, positions: Tensor, *task: Any
    ) -> tuple[Tensor, Tensor]:
        """Return `potential(positions)`. The other ranks build it by `_prepare(form, *task)`."""
        with self.deadline.timing(len(positions)):
            return self.team.share(potential, positions, self._form, *task)

    def led(self, work: Callable[[], Result]) -> Result:
        """Run `work` on the first rank, while the other ranks help to evaluate its potentials."""

        def in_time() -> tuple[Result, int] | None:
            with suppress(OutOfTime):
                return work(), self.base.form
            return None

        if (done := self.team.lead(in_time, self._prepare)) is None:
            raise OutOfTime
        result, form = done
        self.adopt(form)
        return result

    def adopt(self, form: int) -> bool:
        """Compute V in this form from now on. Return whether the form changed."""
        if form == self._form:
            return False
        self.base.adopt(form)
        self._form, self._traced = form, self._traced[:1]
        return True

    def _target(self, wide: bool, centring: Centring | None) -> Problem | None:
        for its_wide, its_centring, traced in self._traced:
            if its_wide == wide and same_centring(its_centring, centring):
                return traced
        if (target := self.base.in_frame(wide, centring)) is not None:
            self._traced.append((wide, centring, target))
        return target

    def _prepare(
        self, form: int, frame: Frame | None, calls: int = 0, state: Tensor | None = None
    ) -> Potential:
        """Return the potential that the first rank has asked this rank to evaluate.

        Args:
            frame: None for the base target.
            calls, state: for minibatches, as for `Target.estimates`, and its generator's state.
        """
        self.adopt(form)
        if state is not None:
            return self.base.estimates(calls, torch.Generator(self.base.device).set_state(state))
        symmetry = self.symmetry_in(frame or Frame())
        assert symmetry is not None
        return symmetry.target
