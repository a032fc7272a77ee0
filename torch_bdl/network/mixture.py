"""An equally weighted mixture over posterior draws, computed a block of draws at a time."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from torch_bdl.network.inputs import same_but_for_ones

# This many bisections reach the precision of float32.
BISECTIONS = 32


class Mixture(Distribution):
    """The predictive distribution, with batch shape (rows,).

    Args:
        blocks: Returns a new iterator of components, each of batch shape (draws in block, rows).
        draws: The total number of draws.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, blocks: Callable[[], Iterator[Distribution]], draws: int) -> None:
        self.blocks, self._draws = blocks, draws
        first = next(blocks())
        self._support = first.support
        super().__init__(first.batch_shape[1:], first.event_shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Mixture(draws={self._draws}, shape={tuple(self._extended_shape())})"

    @property
    def support(self) -> Any:
        return self._support

    @property
    def mean(self) -> Tensor:
        return self._average(lambda block: block.mean)

    @property
    def variance(self) -> Tensor:
        mean = self.mean
        return self._average(lambda block: block.variance + (block.mean - mean).square())

    def log_prob(self, value: Tensor) -> Tensor:
        value, total = self._with_draw_axis(value), None
        for block in self.blocks():
            part = block.log_prob(value).logsumexp(-2)
            total = part if total is None else torch.logaddexp(total, part)
        assert total is not None
        return total - math.log(self._draws)

    def cdf(self, value: Tensor) -> Tensor:
        """Return the marginal distribution function of each output."""
        value = self._with_draw_axis(value)
        return self._average(lambda block: marginals(block).cdf(value))

    def icdf(self, value: Tensor | float) -> Tensor:
        """Return each output's marginal quantile, by bisection between those of the components."""
        mean = self.mean
        level = torch.as_tensor(value, dtype=mean.dtype, device=mean.device)
        low, high = torch.full_like(mean, math.inf), torch.full_like(mean, -math.inf)
        against = self._with_draw_axis(level)
        level = against.squeeze(self._draw_axis)
        for block in self.blocks():
            quantiles = marginals(block).icdf(against)
            low = low.minimum(quantiles.amin(self._draw_axis))
            high = high.maximum(quantiles.amax(self._draw_axis))
        with torch.no_grad():
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                below = self.cdf(middle) < level
                low, high = middle.where(below, low), high.where(below, middle)
            quantile = (low + high) / 2
        if not mean.requires_grad:
            return quantile
        # Bisection has no gradient, so the gradient comes from the implicit function theorem.
        at, gap = quantile.unsqueeze(self._draw_axis), self.cdf(quantile) - level
        density = self._average(lambda block: marginals(block).log_prob(at).exp()).detach()
        return quantile - (gap - gap.detach()) / density.clamp(min=torch.finfo(gap.dtype).tiny)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw targets. Each row takes its own posterior draw."""
        count, seen = math.prod(sample_shape), 0
        result: Tensor | None = None
        for block in self.blocks():
            draws, rows = block.batch_shape
            values = _sample_block(block, count)
            seen += draws
            if result is not None:
                fresh = torch.rand(count, rows, device=values.device) < draws / seen
                values = values.where(fresh.view(count, rows, *[1] * len(self.event_shape)), result)
            result = values
        assert result is not None
        return result.reshape(self._extended_shape(sample_shape))

    @property
    def _draw_axis(self) -> int:
        return -2 - len(self.event_shape)

    def _average(self, statistic: Callable[[Distribution], Tensor]) -> Tensor:
        parts = (statistic(block).sum(self._draw_axis) for block in self.blocks())
        return sum(parts, start=next(parts)) / self._draws

    def _with_draw_axis(self, value: Tensor) -> Tensor:
        """Add an axis for the draws. The value's shape may differ from y's by axes of length 1."""
        shape, value = self._extended_shape(), torch.as_tensor(value)
        same_rows = value.shape[:1] == shape[:1] != (1,) and same_but_for_ones(value.shape, shape)
        vector_and_column = {value.shape, shape} == {self.batch_shape, (*self.batch_shape, 1)}
        if same_rows or vector_and_column:
            value = value.reshape(shape)
        return value.expand(torch.broadcast_shapes(value.shape, shape)).unsqueeze(self._draw_axis)


def marginals(distribution: Distribution) -> Distribution:
    return (
        marginals(distribution.base_dist) if isinstance(distribution, Independent) else distribution
    )


def _sample_block(block: Distribution, count: int) -> Tensor:
    """Draw `count` values from the block's own mixture, with shape (count, rows, ...)."""
    draws, rows = block.batch_shape
    if draws == 1:
        return block.sample((count,)).squeeze(1)
    # Only a regression's blocks hold several draws. Choose the component first, to avoid sampling
    # them all.
    entries: Any = marginals(block)
    chosen = torch.randint(draws, (count, rows), device=entries.loc.device)
    row = torch.arange(rows, device=chosen.device)
    parameters = {name: getattr(entries, name)[chosen, row] for name in entries.arg_constraints}
    return type(entries)(**parameters, validate_args=False).sample()
