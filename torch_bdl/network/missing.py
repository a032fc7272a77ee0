"""Targets with missing entries, which are NaN. They are left out of the likelihood."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, biject_to


class Observed(Independent):
    """Independent entries, whose `log_prob` leaves out those that are missing."""

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Observed":
        return Observed(
            self.base_dist.expand(torch.Size(batch_shape) + self._axes), len(self._axes)
        )

    def log_prob(self, value: Tensor) -> Tensor:
        return observed_log_prob(self, value)

    @property
    def _axes(self) -> torch.Size:
        return self.event_shape[: self.reinterpreted_batch_ndims]


def marginals(distribution: Distribution) -> Distribution:
    """Return the distribution of each entry, if the entries are independent."""
    return (
        marginals(distribution.base_dist) if isinstance(distribution, Independent) else distribution
    )


def observed_log_prob(distribution: Distribution, y: Tensor) -> Tensor:
    """Return `distribution.log_prob(y)`, with the missing entries integrated out."""
    entries = marginals(distribution)
    logs = entries.log_prob(filled(y, entries))
    logs = logs.masked_fill(_by_event(y.isnan(), len(entries.event_shape)).any(-1), 0)
    return _by_event(logs, len(distribution.event_shape) - len(entries.event_shape)).sum(-1)


def filled(y: Tensor, distribution: Distribution) -> Tensor:
    """Replace each NaN by a value in the support. A masked NaN would still spoil the gradient."""
    support = distribution.support
    assert support is not None
    if support.is_discrete:
        return y.where(~y.isnan(), getattr(support, "lower_bound", 0))
    transform = biject_to(support)
    inside = transform(y.new_zeros(transform.inverse_shape(distribution.event_shape)))
    return y.where(~y.isnan(), inside)


def refuse_partly_missing_events(distribution: Distribution, y: Tensor) -> None:
    entries = marginals(distribution)
    missing = _by_event(y.isnan(), len(entries.event_shape))
    if not torch.equal(missing.any(-1), missing.all(-1)):
        raise ValueError(
            f"The likelihood is a {type(entries).__name__}, whose entries depend on each other, "
            "and y lacks only some of them in a row. Drop those rows, or use a likelihood with "
            "independent entries."
        )


def _by_event(values: Tensor, event_axes: int) -> Tensor:
    """Join the last `event_axes` axes into one, which has length 1 if there are none."""
    return values.flatten(-event_axes) if event_axes else values.unsqueeze(-1)
