"""A distribution over the labellings of a near (approximate) symmetry.

A labelling puts one of K components in each of K places. It is drawn one place at a time, without
replacement, as in the Plackett-Luce model of rankings.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bdl.core.gaussians import draw_labels
from torch_bdl.core.records import Record
from torch_bdl.symmetry.cell import Factor

# The pseudo-count of each place, spread evenly over the allowed labels, so that no labelling gets
# probability zero.
PRIOR_COUNT = 2.0
FITTING_STEPS = 8


@dataclass(frozen=True)
class LabelTable(Record):
    """Place k takes a component that is not yet used, with probability ∝ `weights[k]`.

    A label is a component's index, plus K if its sign is flipped.
    """

    weights: Tensor  # (K, 2K)

    @classmethod
    def uniform(cls, factor: Factor, like: Tensor) -> "LabelTable":
        count = len(factor)
        allowed = like.new_ones(count, count)
        allowed = allowed if factor.permuted else allowed.diag().diag()
        return cls(torch.cat([allowed, allowed * factor.signed], 1))

    def fitted(self, labels: Tensor) -> "LabelTable":
        """Maximise the likelihood of labels (points, K), as Hunter (2004) does for rankings."""
        allowed = (self.weights > 0).to(self.weights.dtype)
        prior = PRIOR_COUNT * allowed / allowed.sum(1, keepdim=True)
        left, weights = self._available(labels), allowed / allowed.sum(1, keepdim=True)
        counts = one_hot(labels, allowed.shape[1]).sum(0) + prior
        for _ in range(FITTING_STEPS):
            offers = (left / (left * weights).sum(2, keepdim=True)).sum(0)
            weights = counts / (offers + PRIOR_COUNT)
            weights = weights / weights.sum(1, keepdim=True)
        return LabelTable(weights)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Return labels of shape (count, K)."""
        size = len(self.weights)
        left, labels = self.weights.new_ones(count, size), []
        for weights in self.weights:
            labels.append(draw_labels((left.repeat(1, 2) * weights).log().T, generator))
            left = left.scatter(1, labels[-1].unsqueeze(1) % size, 0.0)
        return torch.stack(labels, 1)

    def log_density(self, labels: Tensor) -> Tensor:
        """Return the log probability of labels (points, K), shape (points,)."""
        options = self._available(labels) * self.weights
        chosen = options.gather(2, labels.unsqueeze(2)).squeeze(2)
        return (chosen / options.sum(2)).log().sum(1).nan_to_num(-math.inf)

    def _available(self, labels: Tensor) -> Tensor:
        """Return 1 where no earlier place has taken a label's component: (points, K, 2K)."""
        size = len(self.weights)
        taken = one_hot(labels % size, size).to(self.weights.dtype)
        return (1 - taken.cumsum(1) + taken).repeat(1, 1, 2)


def by_table(labels: Tensor, tables: Sequence[LabelTable]) -> list[tuple[LabelTable, Tensor]]:
    """Pair each factor's table with its columns of labels (points, places)."""
    return list(zip(tables, labels.split([len(t.weights) for t in tables], 1), strict=True))
