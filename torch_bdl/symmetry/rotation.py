"""A rotation that leaves the posterior unchanged, such as that of a factor model's loadings.

Some coordinates form a matrix X of K columns, and V(X R) = V(X) for every orthogonal R. Each X is
T R for just one T whose first K rows are lower triangular with a positive diagonal. Only T is
sampled, and R is drawn afresh for each draw.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.core.ensemble import normal_like
from torch_bdl.core.records import Record


@dataclass(frozen=True, eq=False)
class Rotation(Record):
    """Maps to and from reduced coordinates, which omit T's zeros and hold its diagonal as logs."""

    columns: Tensor  # the coordinates that form X, (rows, K)
    dim: int  # the number of coordinates before the reduction
    components: Tensor  # each column of X, as indices into the flattened site values, (K, rows)
    description: str

    @cached_property
    def kept(self) -> Tensor:
        """The coordinates that are not zeros of T."""
        size = self.columns.shape[1]
        rows, columns = torch.triu_indices(size, size, 1, device=self.columns.device)
        kept = torch.ones(self.dim, dtype=torch.bool, device=self.columns.device)
        return kept.index_fill(0, self.columns[rows, columns], False).nonzero().squeeze(1)

    @cached_property
    def diagonal(self) -> Tensor:
        """The indices of T's diagonal in the reduced coordinates."""
        return torch.searchsorted(self.kept, self.columns.diagonal().contiguous())

    def reduced(self, positions: Tensor) -> Tensor:
        """Map positions (points, dim) to the reduced coordinates of their T."""
        top = positions[:, self.columns[: self.columns.shape[1]]]
        turned = turned_by(positions, self.columns, _orthogonal_factor(top.mT))[:, self.kept]
        logs = turned[:, self.diagonal].clamp(min=torch.finfo(turned.dtype).tiny).log()
        return turned.index_copy(1, self.diagonal, logs)

    def expanded(self, reduced: Tensor) -> Tensor:
        """Return the positions (points, dim) whose X is T."""
        entries = reduced.index_copy(1, self.diagonal, reduced[:, self.diagonal].exp())
        return reduced.new_zeros(len(reduced), self.dim).index_copy(1, self.kept, entries)

    def with_jacobian(
        self, reduced: Tensor, potentials: Tensor, gradients: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Turn V and ∇V at the expanded positions into those of the reduced coordinates.

        The Jacobian is Π T_kk^(K − k + 1) times the volume of the orthogonal matrices (Muirhead,
        1982, theorems 2.1.13 and 2.1.15), so the evidence stays the same.
        """
        size, logs = self.columns.shape[1], reduced[:, self.diagonal]
        powers = torch.arange(size, 0, -1, device=logs.device).to(logs.dtype)
        volume = sum(
            math.log(2) + k / 2 * math.log(math.pi) - math.lgamma(k / 2) for k in range(1, size + 1)
        )
        gradients = gradients[:, self.kept]
        slopes = (gradients[:, self.diagonal] * logs.exp() - powers).nan_to_num(0, 0, 0)
        potentials = (potentials - logs @ powers - volume).nan_to_num(math.inf, math.inf, math.inf)
        return potentials, gradients.index_copy(1, self.diagonal, slopes)


def turned_by(positions: Tensor, columns: Tensor, matrices: Tensor) -> Tensor:
    """Right-multiply each position's X, at `columns` (rows, K), by `matrices` (points, K, K)."""
    return positions.index_copy(1, columns.flatten(), (positions[:, columns] @ matrices).flatten(1))


def turned_at_random(positions: Tensor, columns: Tensor, generator: torch.Generator) -> Tensor:
    """Multiply each position's X by a uniformly random orthogonal matrix."""
    size = columns.shape[1]
    noise = normal_like(positions.new_empty(len(positions), size, size), generator)
    return turned_by(positions, columns, _orthogonal_factor(noise))


def _orthogonal_factor(matrices: Tensor) -> Tensor:
    """Return the Q of the QR decomposition whose R has a positive diagonal."""
    q, r = torch.linalg.qr(matrices)
    return q * torch.where(r.diagonal(dim1=1, dim2=2) < 0, -1, 1).unsqueeze(1)
