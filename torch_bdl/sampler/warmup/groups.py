"""Statistics of values (points,) by basin, for labels (points,) that skip no basin."""

import torch
from torch import Tensor


def quantile_by(values: Tensor, labels: Tensor, level: float) -> Tensor:
    """Return, for each point, that quantile of the values in its basin."""
    return values[lowest_by(values, labels, level)][labels]


def lowest_by(values: Tensor, labels: Tensor, level: float = 0.0) -> Tensor:
    """Return, for each basin, the point at that quantile of its values."""
    by_value = values.argsort()
    order = by_value[labels[by_value].argsort(stable=True)]
    counts = torch.bincount(labels)
    return order[counts.cumsum(0) - counts + (level * counts).long()]


def mean_by(values: Tensor, labels: Tensor) -> Tensor:
    """Return, for each basin, the mean of its values, which may be vectors."""
    counts = torch.bincount(labels).view(-1, *[1] * (values.dim() - 1))
    return values.new_zeros(len(counts), *values.shape[1:]).index_add_(
        0, labels, values / counts[labels]
    )
