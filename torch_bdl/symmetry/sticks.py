"""Stick-breaking weights, as in a simplex site or a Dirichlet process.

Permuting K such weights does not simply permute their K − 1 unconstrained coordinates. So the log
weights are appended to the coordinates, permuted there, and mapped back. This preserves volume: the
Jacobian from the coordinates to the weights is the product of the weights, in any order.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_bdl.core.records import Record


@dataclass(frozen=True)
class Sticks(Record):
    """Break k takes the fraction sigmoid(x_k − offset_k) of what is left of a stick."""

    columns: Tensor  # the coordinates x, (sticks, K − 1)
    offsets: Tensor  # (K − 1,)

    @property
    def size(self) -> int:
        """The number of weights in all the sticks."""
        return self.columns.numel() + len(self.columns)

    def log_weights(self, positions: Tensor) -> Tensor:
        """Map positions (points, dim) to shape (points, sticks, K)."""
        logits = positions[:, self.columns] - self.offsets.to(positions.dtype)
        return pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits).cumsum(2), (1, 0))

    def coordinates(self, log_weights: Tensor) -> Tensor:
        """Invert `log_weights`. The result has shape (points, sticks, K − 1)."""
        remainders = log_weights[..., 1:].flip(2).logcumsumexp(2).flip(2)
        return log_weights[..., :-1] - remainders + self.offsets.to(log_weights.dtype)

    def weight_gradients(self, positions: Tensor, gradients: Tensor) -> Tensor:
        """The chain rule through `coordinates`: gradients (points, dim) to (points, sticks, K)."""
        logits = positions[:, self.columns] - self.offsets.to(positions.dtype)
        slopes = gradients[:, self.columns]
        # Weight j is a share of what break k < j leaves. Those shares shrink break by break.
        taken, left = logits.sigmoid().unbind(2), (-logits).sigmoid().unbind(2)
        carried, result = slopes[..., 0], [slopes[..., 0]]
        for k, slope in enumerate(slopes.unbind(2)[1:], 1):
            result.append(torch.addcmul(slope, taken[k], carried, value=-1))
            carried = torch.addcmul(slope, left[k], carried)
        return torch.stack([*result, -carried], 2)

    def coordinate_gradients(self, positions: Tensor, gradients: Tensor) -> Tensor:
        """The chain rule through `log_weights`: gradients (points, sticks, K) to (…, K − 1)."""
        logits = positions[:, self.columns] - self.offsets.to(positions.dtype)
        later = gradients[..., 1:].flip(2).cumsum(2).flip(2)
        return gradients[..., :-1] * (-logits).sigmoid() - later * logits.sigmoid()


def with_log_weights(positions: Tensor, sticks: Sequence[Sticks]) -> Tensor:
    """Append the log weights to positions (points, dim)."""
    return torch.cat([positions, *(each.log_weights(positions).flatten(1) for each in sticks)], 1)


def from_log_weights(entries: Tensor, sticks: Sequence[Sticks]) -> Tensor:
    """Undo `with_log_weights`. The sticks' coordinates are recomputed from the log weights."""
    sizes = [each.size for each in sticks]
    positions, *appended = entries.split([entries.shape[1] - sum(sizes), *sizes], 1)
    for each, logs in zip(sticks, appended, strict=True):
        coordinates = each.coordinates(logs.unflatten(1, (len(each.columns), -1)))
        positions = positions.index_copy(1, each.columns.flatten(), coordinates.flatten(1))
    return positions
