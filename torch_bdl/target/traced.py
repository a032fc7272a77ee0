"""A target whose potential is written for one particle, and batched by tracing it."""

from abc import abstractmethod

import torch
from torch import Tensor

from torch_bdl.target.base import Target
from torch_bdl.target.gradient import BatchedGradient

# Points at which the batched potential is compared with the one that the user wrote.
CHECKS = 3


class TracedTarget(Target):
    gradient: BatchedGradient

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient(x)

    def discrepancy(self, x: Tensor) -> float:
        return self.gradient.discrepancy(x)

    def _verify(self, given: Tensor | None) -> Tensor:
        """Check `gradient` at a few of the `given` particles, or of the start. Return those."""
        if given is None:
            points = self.draw_start(CHECKS, torch.Generator(self.device).manual_seed(0))
        elif not len(points := self.gradient.finite_among(given, CHECKS)):
            raise ValueError(self._explain_unusable(given[:CHECKS]))
        self.gradient.verify(points)
        program = self.gradient.rows.program
        self.batched, self.cost = program is not None, program.cost if program else 0
        return points

    @abstractmethod
    def _explain_unusable(self, given: Tensor) -> str:
        """The error for `initial_particles` of which none has a finite V."""
