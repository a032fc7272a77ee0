"""A target whose potential is written for one particle, and batched by tracing it."""

from abc import abstractmethod

import torch
from torch import Tensor

from torch_bdl.core.frame import Centring, Frame
from torch_bdl.sampler.stage import Problem
from torch_bdl.target.base import Target
from torch_bdl.target.framed import Framed, Recentred
from torch_bdl.target.gradient import BatchedGradient

# Points at which the batched potential is compared with the one that the user wrote.
CHECKS = 3


class TracedTarget(Target):
    gradient: BatchedGradient

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient(x)

    def in_frame(self, frame: Frame) -> Problem | None:
        if not frame.wide and frame.centring is None:
            return self
        if not self.batched:
            return None
        maps = None if frame.centring is None else self._recentred(frame.centring)
        if maps is None and frame.centring is not None:
            return None
        return Framed.build(self, self.gradient, self._checked, maps, frame.wide)

    def _recentred(self, centring: Centring) -> Recentred | None:
        return None

    def discrepancy(self, x: Tensor) -> float:
        return self.gradient.discrepancy(x)

    def _verify(self, given: Tensor | None) -> Tensor:
        """Check `gradient` at a few of the `given` particles, or of the start. Return those."""
        if given is None:
            points = self.draw_start(CHECKS, torch.Generator(self.device).manual_seed(0))
        elif not len(points := self.gradient.finite_among(given, CHECKS)):
            raise ValueError(self._explain_unusable(given[:CHECKS]))
        self.gradient.verify(points)
        self._checked = points
        program = self.gradient.rows.program
        self.batched = program is not None
        self.cost, self.overhead = self.gradient.costs
        return points

    @abstractmethod
    def _explain_unusable(self, given: Tensor) -> str:
        """The error for `initial_particles` of which none has a finite V."""
