"""The particles, with the potential and its gradient at each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Potential = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Positions (particles, dim) -> V (particles,) and ∇V (particles, dim).

Where either is not finite, or the position is outside the support, V is +∞ and ∇V is 0.
"""

Region = Callable[[Tensor], Tensor]
"""Positions (particles, dim) -> whether each is inside (particles,)."""


class Ensemble(NamedTuple):
    """Particles in the sampler's coordinates. A move returns a new ensemble, and edits none."""

    positions: Tensor  # (particles, dim)
    potentials: Tensor  # (particles,)
    gradients: Tensor  # (particles, dim)

    @classmethod
    def at(cls, positions: Tensor, potential: Potential) -> "Ensemble":
        """Evaluate the potential at positions of shape (particles, dim)."""
        return cls(positions, *potential(positions))

    @classmethod
    def join(cls, parts: Sequence["Ensemble"]) -> "Ensemble":
        return cls(*(torch.cat(field) for field in zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return self.positions.shape[0]

    @property
    def dim(self) -> int:
        return self.positions.shape[1]

    def take(self, rows: Tensor | slice) -> "Ensemble":
        """Return the particles selected by a slice, or by indices of shape (rows,)."""
        if isinstance(rows, Tensor):
            return Ensemble(*(field.index_select(0, rows) for field in self))
        start, stop, _ = rows.indices(self.size)
        return Ensemble(*(field.narrow(0, start, stop - start) for field in self))

    def cycled(self, count: int) -> "Ensemble":
        return Ensemble(*(cycled(field, count) for field in self))

    def with_rows(self, rows: Tensor, others: "Ensemble") -> "Ensemble":
        """Return a copy with the particles at these indices (rows,) replaced by `others`."""
        return Ensemble(*(a.index_copy(0, rows, b) for a, b in zip(self, others, strict=True)))

    def replaced(self, accepted: Tensor, proposal: "Ensemble") -> "Ensemble":
        """Take the proposal's particle wherever `accepted`, of shape (particles,), is true."""
        column = accepted.unsqueeze(1)
        return Ensemble(
            torch.where(column, proposal.positions, self.positions),
            torch.where(accepted, proposal.potentials, self.potentials),
            torch.where(column, proposal.gradients, self.gradients),
        )


def cycled(rows: Tensor, count: int) -> Tensor:
    """Return the first `count` rows, starting over if there are too few."""
    return rows[torch.arange(count, device=rows.device) % len(rows)]


def normal_like(tensor: Tensor, generator: torch.Generator) -> Tensor:
    """Draw standard normal noise with the shape, dtype and device of `tensor`."""
    # Draw in float32: float64 takes five times as long on a CPU, and its extra digits are far below
    # the Monte Carlo error.
    dtype = torch.float32 if tensor.dtype == torch.float64 else tensor.dtype
    noise = torch.randn(tensor.shape, dtype=dtype, device=tensor.device, generator=generator)
    return noise.to(tensor.dtype)


def uniform_like(tensor: Tensor, generator: torch.Generator) -> Tensor:
    """Draw from [0, 1) with the shape, dtype and device of `tensor`."""
    return torch.rand(tensor.shape, dtype=tensor.dtype, device=tensor.device, generator=generator)
