"""Statistics of values (points,) by group. The labels (points,) run from 0 with no gaps."""

import torch
from torch import Tensor


def median_by(values: Tensor, labels: Tensor) -> Tensor:
    """Return, for each point, the median of the values in its group."""
    return quantile_by(values, labels, 0.5)


def quantile_by(values: Tensor, labels: Tensor, level: float) -> Tensor:
    """Return, for each point, that quantile of the values in its group."""
    return values[lowest_by(values, labels, level)][labels]


def lowest_by(values: Tensor, labels: Tensor, level: float = 0.0) -> Tensor:
    """Return, for each group, the index of the point at quantile `level` of its values."""
    by_value = values.argsort()
    order = by_value[labels[by_value].argsort(stable=True)]
    counts = torch.bincount(labels)
    return order[counts.cumsum(0) - counts + (level * counts).long()]


def sum_by(values: Tensor, labels: Tensor, groups: int) -> Tensor:
    """Return, for each group, the sum of its values, which may be vectors."""
    return values.new_zeros(groups, *values.shape[1:]).index_add_(0, labels, values)


def mean_by(values: Tensor, labels: Tensor) -> Tensor:
    counts = torch.bincount(labels).view(-1, *[1] * (values.dim() - 1))
    return sum_by(values / counts[labels], labels, len(counts))


def refined(labels: Tensor, *others: Tensor) -> Tensor:
    """Return labels that are equal where all the given ones are, numbered from 0."""
    keys = torch.stack([labels, *(other.long() for other in others)], 1)
    return keys.unique(dim=0, return_inverse=True)[1]


def connected(joined: Tensor) -> Tensor:
    """Label the components of a graph, from a boolean matrix (nodes, nodes) of its edges."""
    joined = (joined | joined.T).fill_diagonal_(True)
    labels = torch.arange(len(joined), device=joined.device)
    while not torch.equal(lowest := labels.where(joined, len(labels)).amin(1), labels):
        labels = lowest[lowest]
    return refined(labels)


def members_of(labels: Tensor, wanted: Tensor, generator: torch.Generator) -> Tensor:
    """Draw a point's index for each group in `wanted`, with as few repeats as possible."""
    noise = torch.rand(len(labels), dtype=torch.float64, device=labels.device, generator=generator)
    counts, places = torch.bincount(labels), wanted.argsort(stable=True).argsort()
    return (labels + noise).argsort()[(counts.cumsum(0) - counts)[wanted] + places % counts[wanted]]
