"""`Space`: where the particles are, and V there."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential, Region
from torch_bdl.core.team import Team
from torch_bdl.problem import Base, Problem
from torch_bdl.sampler.budget import STEP_OVERHEAD, Budget, step_work
from torch_bdl.sampler.evaluator import Evaluator
from torch_bdl.sampler.frame import Frame
from torch_bdl.symmetry.base import Symmetry


@dataclass(frozen=True)
class Space:
    """A target in one frame, with its walls and its symmetry. It counts its work in `budget`."""

    frame: Frame
    symmetry: Symmetry
    evaluator: Evaluator
    budget: Budget

    @classmethod
    def of(cls, base: Base, budget: Budget, team: Team) -> "Space":
        """Return the space of the model's own coordinates and dtype."""
        return cls(Frame(), Symmetry(base, base), Evaluator(base, team), budget)

    def in_frame(self, frame: Frame) -> "Space | None":
        """Return the same posterior in another frame, or None if the target does not support it."""
        symmetry = self.evaluator.symmetry_in(frame)
        return None if symmetry is None else replace(self, frame=frame, symmetry=symmetry)

    def changed(self, **changes: Any) -> "Space":
        """Like `in_frame`, with other values for these fields of the frame, which must work."""
        space = self.in_frame(replace(self.frame, **changes))
        assert space is not None
        return space

    @property
    def base(self) -> Base:
        """The target in the model's own coordinates and dtype."""
        return self.symmetry.base

    @property
    def target(self) -> Problem:
        """The target in this frame. The particles are in its coordinates."""
        return self.symmetry.target

    @property
    def boundaries(self) -> Boundaries | None:
        return self.target.boundaries

    @property
    def walls(self) -> bool:
        return self.boundaries is not None and self.boundaries.has_walls

    @property
    def period(self) -> Tensor | None:
        return None if self.boundaries is None else self.boundaries.period

    @property
    def region(self) -> Region | None:
        """Where a move may end: inside the walls, periodic intervals and the cell, if any."""
        return None if self.boundaries is None and self.symmetry.copies == 1 else self.inside

    def inside(self, positions: Tensor) -> Tensor:
        return self.within_walls(positions) & self.symmetry.contains(positions)

    def within_walls(self, positions: Tensor) -> Tensor:
        if (walls := self.boundaries) is None:
            return torch.ones_like(positions.select(1, 0), dtype=torch.bool)
        within = (positions >= walls.lower) & (positions <= walls.upper)
        return (within | ~walls.periodic).all(1) & walls.contains(positions)

    def work(self, particles: int) -> int:
        """Return the work of one leapfrog step for this many particles."""
        overhead = STEP_OVERHEAD * (1 + self.symmetry.calls) + self.target.overhead
        return overhead + particles * step_work(self.target)

    def count(self, particles: int, steps: int = 1) -> None:
        """Record the gradients and the work of `steps` leapfrog steps of this many particles."""
        self.budget.gradients += particles * steps
        self.budget.spent += self.work(particles) * steps

    def potential(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return V and ∇V. The evaluations are counted, and divided among the ranks."""
        return self._evaluate(self.target, (self.frame,), positions)

    def base_potential(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Like `potential`, but in the model's own coordinates."""
        return self._evaluate(self.base, (None,), positions)

    def float64_potential(self) -> Potential | None:
        """Return a `base_potential` that runs in float64, or None if the model cannot."""
        wide = self.in_frame(Frame(wide=self.base.dtype != torch.float64))
        return None if wide is None else wide.potential

    def estimates(self, calls: int, generator: torch.Generator) -> Potential:
        """Return `potential`, or with minibatches an estimate of it, as `Target.estimates` does."""
        if not self.base.stochastic:
            return self.potential
        task = None, calls, generator.get_state() if self.evaluator.team.size > 1 else None
        return partial(self._evaluate, self.base.estimates(calls, generator), task)

    def at(self, positions: Tensor) -> Ensemble:
        """Evaluate the potential at positions (points, dim), folded into the allowed region."""
        inside = positions if self.boundaries is None else self.boundaries.fold(positions)
        return Ensemble.at(inside, self.potential)

    def drawn(self, count: int, generator: torch.Generator) -> Ensemble:
        """Return independent starting points."""
        positions = self.target.draw_start(count, generator)
        return Ensemble.at(positions, self.estimates(0, generator))

    def _evaluate(
        self, potential: Potential, task: tuple[Any, ...], positions: Tensor
    ) -> tuple[Tensor, Tensor]:
        self.count(positions.shape[0])
        return self.evaluator.evaluate(potential, positions, *task)
