"""How much each target counts, given class weights, row weights and missing entries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.network.data import Batch, Rows, TargetChange, TensorRows


class Weighted(NamedTuple):
    """Targets to score, with weights that have the shape of their log probabilities."""

    y: Tensor
    weights: Tensor
    observed: Tensor  # of that shape too; False for padding and for what is missing

    @property
    def by_row(self) -> Tensor:
        """The mean weight of each row's observed targets, or 0 if it has none."""
        return row_sums(self.weights) / row_sums(self.observed).clamp(min=1)

    @property
    def information(self) -> float:
        """The factor that makes the weights add up to their effective sample size (Kish, 1965).

        With it, only the ratios of the weights matter, and a weight of 0 is the same as no row.
        """
        weights = self.by_row.double()
        return float(weights.sum() / weights.square().sum())

    def times(self, row_weights: Tensor) -> "Weighted":
        return self._replace(weights=self.weights * for_entries(row_weights, self.weights))


def row_sums(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).sum(1)


def for_entries(row_values: Tensor, entries: Tensor) -> Tensor:
    """Give row_values (rows,) the axes to broadcast with entries (rows, ...)."""
    return row_values.view(-1, *[1] * (entries.dim() - 1))


def with_row_weights(rows: Rows, weights: Tensor) -> Rows:
    """Return rows whose inputs are pairs: the original inputs, and each row's weight."""
    if isinstance(rows, TensorRows):
        return TensorRows((rows.x, weights), rows.y)
    return _WeightedRows(rows, weights, rows.batch_size)


@dataclass(frozen=True)
class _WeightedRows(Rows):
    rows: Rows  # read by index
    weights: Tensor
    batch_size: int | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def batches(self, indices: Sequence[Tensor]) -> Iterator[Batch]:
        for chosen, (x, y) in zip(indices, self.rows.batches(indices), strict=True):
            yield (x, self.weights[chosen.to(self.weights.device)]), y

    def take(self, indices: Tensor) -> Rows:
        weights = torch.index_select(self.weights, 0, indices.to(self.weights.device))
        return with_row_weights(self.rows.take(indices), weights)

    def with_targets(self, change: TargetChange) -> Rows:
        return with_row_weights(self.rows.with_targets(change), self.weights)
