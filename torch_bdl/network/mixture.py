"""An equal mixture over posterior draws that never holds more than a block of them."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from torch_bdl.network.likelihoods import same_but_for_ones

# Halving a bracket this often exhausts single precision.
BISECTIONS = 32


class Mixture(Distribution):
    """The predictive distribution, with batch shape (rows,).

    Args:
        blocks: Yields the components afresh at each call, with batch shape (draws in block, rows).
        draws: Their number in all.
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
        value, total = self._against_draws(value), None
        for block in self.blocks():
            part = block.log_prob(value).logsumexp(-2)
            total = part if total is None else torch.logaddexp(total, part)
        assert total is not None
        return total - math.log(self._draws)

    def cdf(self, value: Tensor) -> Tensor:
        """Return the distribution function of each output on its own."""
        value = self._against_draws(value)
        return self._average(lambda block: marginals(block).cdf(value))

    def icdf(self, value: Tensor | float) -> Tensor:
        """Return the quantiles of each output on its own, which lie among its components'."""
        mean = self.mean
        level = torch.as_tensor(value, dtype=mean.dtype, device=mean.device)
        low, high = torch.full_like(mean, math.inf), torch.full_like(mean, -math.inf)
        against = self._against_draws(level)
        level = against.squeeze(self._axis)
        for block in self.blocks():
            quantiles = marginals(block).icdf(against)
            low = low.minimum(quantiles.amin(self._axis))
            high = high.maximum(quantiles.amax(self._axis))
        with torch.no_grad():
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                below = self.cdf(middle) < level
                low, high = middle.where(below, low), high.where(below, middle)
            quantile = (low + high) / 2
        if not mean.requires_grad:
            return quantile
        # The search has no gradient, so it comes from the implicit function theorem.
        at, gap = quantile.unsqueeze(self._axis), self.cdf(quantile) - level
        density = self._average(lambda block: marginals(block).log_prob(at).exp()).detach()
        return quantile - (gap - gap.detach()) / density.clamp(min=torch.finfo(gap.dtype).tiny)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw targets. Each row takes its own posterior draw."""
        count, seen = math.prod(sample_shape), 0
        result: Tensor | None = None
        for block in self.blocks():
            draws, rows = block.batch_shape
            values = _pick(block, count)
            seen += draws
            if result is not None:
                fresh = torch.rand(count, rows, device=values.device) < draws / seen
                values = values.where(fresh.view(count, rows, *[1] * len(self.event_shape)), result)
            result = values
        assert result is not None
        return result.reshape(self._extended_shape(sample_shape))

    @property
    def _axis(self) -> int:
        return -2 - len(self.event_shape)

    def _average(self, statistic: Callable[[Distribution], Tensor]) -> Tensor:
        parts = (statistic(block).sum(self._axis) for block in self.blocks())
        return sum(parts, start=next(parts)) / self._draws

    def _against_draws(self, value: Tensor) -> Tensor:
        """Give values an axis for the draws. They may differ from y by axes of length one."""
        shape, value = self._extended_shape(), torch.as_tensor(value)
        if (value.shape[:1] == shape[:1] != (1,) and same_but_for_ones(value.shape, shape)) or {
            value.shape,
            shape,
        } == {self.batch_shape, (*self.batch_shape, 1)}:
            value = value.reshape(shape)
        return value.expand(torch.broadcast_shapes(value.shape, shape)).unsqueeze(self._axis)


def marginals(law: Distribution) -> Distribution:
    return marginals(law.base_dist) if isinstance(law, Independent) else law


def _pick(block: Distribution, count: int) -> Tensor:
    """Draw `count` values from the block's own mixture, with shape (count, rows, ...)."""
    draws, rows = block.batch_shape
    if draws == 1:
        return block.sample((count,)).squeeze(1)
    # Only Gaussians come several to a block. Choosing first spares a value from every component.
    normal = marginals(block)
    assert isinstance(normal, Normal)
    chosen = torch.randint(draws, (count, rows), device=normal.loc.device)
    row = torch.arange(rows, device=chosen.device)
    return torch.normal(normal.loc[chosen, row], normal.scale[chosen, row])
