"""Tabulate a distribution function by adding up the density, for a family with no formula."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

# A continuous density is integrated on this many cells, and then on more until the result settles.
CELLS = 256, 512, 1024, 2048, 4096, 8192
# The cells reach sinh(REACH) widths from the centre, which holds all but 1e-5 of a Cauchy.
REACH = 12.0
# The allowed error in the total probability, and the most probability that one cell may hold.
TOLERANCE, LARGEST_CELL = 1e-3, 0.05
# Integers are added in groups of this many, until less than this probability is left.
INTEGERS, LEFT_OVER = 32, 1e-6
# The most elements in a table of integers: 512 MB in float32.
MAX_ELEMENTS = 2**27

Density = Callable[[Tensor], Tensor]
"""Values (points, rows, ...) -> the density at each."""


class Table(NamedTuple):
    """Increasing values, and the probability up to each. Both have shape (rows, ..., points)."""

    values: Tensor
    levels: Tensor
    is_discrete: bool

    def cdf(self, value: Tensor) -> Tensor:
        if self.is_discrete:
            value = value.floor()
        return _interpolated(value, self.values, self.levels)

    def icdf(self, level: Tensor) -> Tensor:
        value = _interpolated(level, self.levels, self.values)
        return value.ceil() if self.is_discrete else value


def continuous_table(density: Density, lowest: Tensor, highest: Tensor, examples: Tensor) -> Table:
    """Integrate by the midpoint rule, on cells that widen away from the centre.

    Args:
        lowest: The lower end of the support, of shape (rows, ...). `highest` is the upper.
        examples: Rough draws (count, rows, ...), which place the first cells.
    """
    transform = biject_to(_interval(lowest, highest))
    # The transform to values below a bound is decreasing.
    direction = -1 if highest.isfinite().all() and not lowest.isfinite().all() else 1
    quartiles = examples.new_tensor([0.25, 0.5, 0.75]).view(3, *[1] * (examples.dim() - 1))
    ordered = examples.sort(0).values
    places = ordered[[len(ordered) // 4, len(ordered) // 2, 3 * len(ordered) // 4]]
    for cells in CELLS:
        low, centre, high = transform.inv(places).detach().nan_to_num(0.0, 0.0, 0.0)
        width = ((high - low).abs() / 2).where(high != low, 1.0)
        grid = torch.linspace(-REACH, REACH, 2 * cells + 1).to(centre)
        grid = grid.view(-1, *[1] * centre.dim())
        free = centre + direction * width * grid.sinh()
        values = transform(free)
        jacobians = transform.log_abs_det_jacobian(free, values).exp() * width * grid.cosh()
        masses = density(values[1::2]) * jacobians[1::2] * (2 * REACH / cells)
        masses = masses.nan_to_num(0.0, 0.0)
        total = masses.sum(0)
        table = _table(values[::2].nan_to_num(), masses / total, is_discrete=False)
        if (total - 1).abs().max() < TOLERANCE and masses.max() < LARGEST_CELL:
            return table
        places = table.icdf(quartiles).where(total > 0, places)
    raise _failure(total)


def integer_table(density: Density, lowest: Tensor) -> Table:
    """Add up the probabilities of the integers from `lowest`, of shape (rows, ...)."""
    steps = torch.arange(INTEGERS).to(lowest).view(-1, *[1] * lowest.dim())
    groups: list[Tensor] = []
    total = torch.zeros_like(lowest)
    while len(groups) * INTEGERS * lowest.numel() < MAX_ELEMENTS or not groups:
        groups.append(density(lowest + steps + INTEGERS * len(groups)))
        added = groups[-1].sum(0)
        total = total + added
        if not ((total < 1 - TOLERANCE) | (added > LEFT_OVER)).any():
            break
        if len(groups) > CELLS[-1]:
            break
    if not (total - 1).abs().max() < TOLERANCE:
        raise _failure(total)
    masses = torch.cat(groups)
    offsets = torch.arange(-1, len(masses)).to(lowest).view(-1, *[1] * lowest.dim())
    return _table(lowest + offsets, masses / total, is_discrete=True)


def _interval(lowest: Tensor, highest: Tensor) -> Any:
    has_lowest, has_highest = lowest.isfinite().all(), highest.isfinite().all()
    if has_lowest and has_highest:
        return constraints.interval(lowest, highest)
    if has_lowest:
        return constraints.greater_than(lowest)
    return constraints.less_than(highest) if has_highest else constraints.real


def _table(edges: Tensor, masses: Tensor, is_discrete: bool) -> Table:
    levels = torch.cat([torch.zeros_like(masses[:1]), masses.cumsum(0).clamp(max=1)])
    return Table(edges.movedim(0, -1).contiguous(), levels.movedim(0, -1).contiguous(), is_discrete)


def _interpolated(points: Tensor, knots: Tensor, heights: Tensor) -> Tensor:
    """Interpolate linearly at points (..., rows, ...), between knots (rows, ..., count)."""
    shape = torch.broadcast_shapes(points.shape, knots.shape[:-1])
    points = points.expand(shape).reshape(-1, *knots.shape[:-1]).movedim(0, -1).contiguous()
    after = torch.searchsorted(knots, points).clamp(1, knots.shape[-1] - 1)
    left, right = knots.gather(-1, after - 1), knots.gather(-1, after)
    share = ((points - left) / (right - left).where(right > left, 1.0)).clamp(0, 1)
    found = heights.gather(-1, after - 1).lerp(heights.gather(-1, after), share)
    return found.movedim(-1, 0).reshape(shape)


def _failure(total: Tensor) -> ValueError:
    worst = total.flatten()[(total - 1).abs().argmax()]
    return ValueError(
        "The likelihood's distribution has no cdf, and its density could not be integrated: it "
        f"added up to {worst:.4g}. Give that class a cdf method, or take quantiles of sample()."
    )
