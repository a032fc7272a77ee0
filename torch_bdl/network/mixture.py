"""An equally weighted mixture over posterior draws, computed a block of draws at a time."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_bdl.core.cached import cached_property
from torch_bdl.network.inputs import same_but_for_ones
from torch_bdl.network.missing import marginals, observed_log_prob
from torch_bdl.network.quantiles import formulas
from torch_bdl.network.quantiles.formulas import NoFormulaError, scalar_marginals
from torch_bdl.network.quantiles.search import continuous_quantile, integer_quantile
from torch_bdl.network.quantiles.table import Table, continuous_table, integer_table
from torch_bdl.target.state import private_rng

# This many bisections reach the precision of float32.
BISECTIONS = 32
# The search for a quantile starts from at least this many random values of each output.
EXAMPLES = 32
# The most densities that are computed at once for a table.
TABULATED_ELEMENTS = 2**20


class Mixture(Distribution):
    """The predictive distribution, with batch shape (rows,).

    Args:
        blocks: Returns a new iterator of components, each of batch shape (draws in block, rows).
        draws: The total number of draws.
        missing: Whether `log_prob` leaves out the entries of y that are NaN.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(
        self, blocks: Callable[[], Iterator[Distribution]], draws: int, missing: bool = False
    ) -> None:
        self.blocks, self._draws, self._missing = blocks, draws, missing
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
            logs = observed_log_prob(block, value) if self._missing else block.log_prob(value)
            part = logs.logsumexp(-2)
            total = part if total is None else torch.logaddexp(total, part)
        assert total is not None
        return total - math.log(self._draws)

    def cdf(self, value: Tensor | float) -> Tensor:
        """Return the marginal distribution function of each output."""
        value = self._with_draw_axis(self._as_values(value))
        try:
            return self._average(lambda block: formulas.cdf(scalar_marginals(block), value))
        except NoFormulaError:
            return self._table.cdf(value.squeeze(self._draw_axis))

    def icdf(self, value: Tensor | float) -> Tensor:
        """Return each output's marginal quantile. For counts, the least that reaches the level."""
        level = self._with_draw_axis(self._as_values(value)).squeeze(self._draw_axis)
        if not ((level >= 0) & (level <= 1)).all():
            raise ValueError("icdf takes probabilities. Give values from 0 to 1, such as 0.95.")
        entries = scalar_marginals(next(self.blocks()))
        try:
            with torch.no_grad():
                quantile = self._quantile(entries, level.where((level > 0) & (level < 1), 0.5))
            if not formulas.support_of(entries).is_discrete:
                quantile = self._with_gradient(quantile, level)
        except NoFormulaError:
            quantile = self._table.icdf(level)
        if ((level > 0) & (level < 1)).all():
            return quantile
        low, high = self._bounds()
        return quantile.where(level > 0, low).where(level < 1, high)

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

    def _quantile(self, entries: Distribution, level: Tensor) -> Tensor:
        formulas.cdf(entries, self._as_values(0.0))  # It raises if there is no formula.
        if isinstance(entries, torch.distributions.Normal):
            return self._bisected(level)
        examples = self._examples().sort(0).values
        rank = (level * (len(examples) - 1)).round().long().reshape(-1, *examples.shape[1:])
        start = examples.gather(0, rank).reshape(level.shape)
        spread = examples[3 * len(examples) // 4] - examples[len(examples) // 4]
        stride = spread.where(spread > 0, 1.0) / 2
        if formulas.support_of(entries).is_discrete:
            return integer_quantile(self.cdf, level, start, stride)
        return continuous_quantile(self.cdf, self._density, level, start, stride)

    def _bisected(self, level: Tensor) -> Tensor:
        """Bisect between the components' own quantiles."""
        low, high = torch.full_like(level, math.inf), torch.full_like(level, -math.inf)
        for block in self.blocks():
            quantiles = scalar_marginals(block).icdf(level.unsqueeze(self._draw_axis))
            low = low.minimum(quantiles.amin(self._draw_axis))
            high = high.maximum(quantiles.amax(self._draw_axis))
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            below = self.cdf(middle) < level
            low, high = middle.where(below, low), high.where(below, middle)
        return (low + high) / 2

    def _with_gradient(self, quantile: Tensor, level: Tensor) -> Tensor:
        """A search has no gradient, so the gradient comes from the implicit function theorem."""
        first = scalar_marginals(next(self.blocks()))
        if not formulas.cdf(first, self._as_values(0.0)).requires_grad:
            return quantile
        gap, density = self.cdf(quantile) - level, self._density(quantile).detach()
        return quantile - (gap - gap.detach()) / density.clamp(min=torch.finfo(gap.dtype).tiny)

    def _density(self, value: Tensor) -> Tensor:
        """Return each output's marginal density, or probability, at values (..., rows, ...)."""
        value = value.unsqueeze(self._draw_axis)
        return self._average(lambda block: formulas.density(scalar_marginals(block), value))

    @cached_property
    def _table(self) -> Table:
        first = next(self.blocks())
        step = max(1, TABULATED_ELEMENTS // (first.batch_shape + first.event_shape).numel())

        def density(values: Tensor) -> Tensor:
            return torch.cat([self._density(part) for part in values.split(step)])

        low, high = self._bounds()
        if formulas.support_of(scalar_marginals(first)).is_discrete:
            return integer_table(density, low)
        return continuous_table(density, low, high, self._examples())

    @torch.no_grad()
    def _bounds(self) -> tuple[Tensor, Tensor]:
        """Return the ends of each output's support, over all draws."""
        high = self._as_values(-math.inf).expand(self._extended_shape())
        low = -high
        for block in self.blocks():
            shape = block.batch_shape + block.event_shape
            ends = formulas.bounds_of(scalar_marginals(block))
            low = low.minimum(self._as_values(ends[0]).expand(shape).amin(0))
            high = high.maximum(self._as_values(ends[1]).expand(shape).amax(0))
        return low, high

    @torch.no_grad()
    def _examples(self) -> Tensor:
        """Return values (count, rows, ...) that show roughly where each output lies."""
        repeats = math.ceil(EXAMPLES / self._draws)
        share = min(1.0, EXAMPLES / self._draws)
        parts, seen = [], 0
        with private_rng(0):
            for block in self.blocks():
                before, seen = seen, seen + block.batch_shape[0]
                if wanted := round(seen * share) - round(before * share):
                    parts.append(_rough_values(block, repeats, self._like)[: wanted * repeats])
        return torch.cat(parts).to(self._like).nan_to_num(0.0)

    def _as_values(self, value: Tensor | float) -> Tensor:
        return torch.as_tensor(value, dtype=self._like.dtype, device=self._like.device)

    @cached_property
    def _like(self) -> Tensor:
        """A tensor with the dtype and device of the components' parameters."""
        return formulas.like_of(next(self.blocks()))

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


def _rough_values(block: Distribution, repeats: int, like: Tensor) -> Tensor:
    """Return values (repeats × draws, rows, ...): samples if possible, or else means or zeros."""
    shape = block.batch_shape + block.event_shape
    try:
        return block.sample((repeats,)).flatten(0, 1)
    except NotImplementedError:
        pass
    try:
        return block.mean.expand(shape)
    except NotImplementedError:
        return like.new_zeros(shape)


def _sample_block(block: Distribution, count: int) -> Tensor:
    """Draw `count` values from the block's own mixture, with shape (count, rows, ...)."""
    draws, rows = block.batch_shape
    if draws == 1:
        return block.sample((count,)).squeeze(1)
    # Only a named likelihood's blocks hold several draws. Choose the component first, to avoid
    # sampling them all.
    entries: Any = marginals(block)
    chosen = torch.randint(draws, (count, rows), device=entries.mean.device)
    row = torch.arange(rows, device=chosen.device)
    parameters = {
        name: getattr(entries, name).expand(entries.batch_shape)[chosen, row]
        for name in entries.arg_constraints
    }
    return type(entries)(**parameters, validate_args=False).sample()
