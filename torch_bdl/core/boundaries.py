"""Boundaries of the support: walls, which reflect particles, and periodic intervals."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_bdl.core.metric import DiagonalMetric, Metric

# The most reflections in one leapfrog step. A tuned step is about as long as the posterior is wide,
# so it seldom needs more.
MAX_BOUNCES = 4
# The number of reflections used to bring a point back into a simplex of four or more weights, where
# one reflection can make another necessary. It is enough if the step is small next to the simplex.
SIMPLEX_REFLECTIONS = 6


def displacement(difference: Tensor, period: Tensor | None) -> Tensor:
    """Wrap each difference into [−period / 2, period / 2] in the periodic columns.

    Args:
        difference: Shape (..., dim).
        period: Shape (dim,), 0 where a column is not periodic; None if none is.
    """
    if period is None:
        return difference
    turns_per_unit = torch.where(period > 0, period.reciprocal(), 0)
    return difference - period * (difference * turns_per_unit).round()


def within_half_period(offsets: Tensor, period: Tensor | None) -> Tensor:
    """Return which offsets (points, dim) `displacement` leaves as they are."""
    if period is None:
        return offsets.new_ones(len(offsets), dtype=torch.bool)
    return ((period == 0) | (2 * offsets.abs() < period)).all(1)


@dataclass(frozen=True, eq=False)
class Boundaries:
    """The region in which particles move. Every method takes positions of shape (particles, dim).

    Attributes:
        lower: Shape (dim,), -∞ where there is no bound.
        upper: Shape (dim,), +∞ where there is no bound.
        periodic: Shape (dim,), true where a column wraps around from `upper` to `lower`.
        simplexes: (start, stop) column ranges, each the first K - 1 weights of one simplex.
            Their walls are w ≥ 0 and Σw ≤ 1, whatever `lower` and `upper` say.
        period: Shape (dim,), 0 where a column is not periodic; None if none is.
        has_walls: Whether there is any reflecting bound.
    """

    lower: Tensor
    upper: Tensor
    periodic: Tensor
    simplexes: tuple[tuple[int, int], ...] = ()
    period: Tensor | None = field(init=False)
    has_walls: bool = field(init=False)
    _floor: Tensor = field(init=False, repr=False)  # (dim,), the wall below each column
    _ceiling: Tensor = field(init=False, repr=False)  # (dim,), the wall above
    _faces: Tensor = field(init=False, repr=False)  # (simplexes, dim), the normals of Σw = 1

    def __post_init__(self) -> None:
        floor = self.lower.masked_fill(self.periodic, -math.inf)
        ceiling = self.upper.masked_fill(self.periodic, math.inf)
        faces = floor.new_zeros(len(self.simplexes), len(floor))
        for row, (start, stop) in enumerate(self.simplexes):
            floor[start:stop], ceiling[start:stop], faces[row, start:stop] = 0, 1, 1
        period = torch.where(self.periodic, self.upper - self.lower, 0)
        derived = {
            "period": period if self.periodic.any() else None,
            "has_walls": bool((floor.isfinite() | ceiling.isfinite()).any()),
            "_floor": floor,
            "_ceiling": ceiling,
            "_faces": faces,
        }
        for name, value in derived.items():
            object.__setattr__(self, name, value)

    def to(self, dtype: torch.dtype) -> "Boundaries":
        return Boundaries(self.lower.to(dtype), self.upper.to(dtype), self.periodic, self.simplexes)

    def contains(self, positions: Tensor) -> Tensor:
        """Return which particles are within the walls, shape (particles,).

        A periodic column has no walls: any value there can be wrapped into the interval.
        """
        inside = ((positions >= self._floor) & (positions <= self._ceiling)).all(dim=1)
        for start, stop in self.simplexes:
            inside = inside & (positions.narrow(1, start, stop - start).sum(dim=1) <= 1)
        return inside

    def wrap(self, positions: Tensor) -> Tensor:
        """Bring the periodic columns into their intervals, and leave the others as they are."""
        if self.period is None:
            return positions
        wrapped = self.lower + (positions - self.lower).remainder(self.period)
        outside = self.periodic & ((positions < self.lower) | (positions >= self.upper))
        return torch.where(outside, wrapped.minimum(self.upper), positions)

    def fold(self, positions: Tensor) -> Tensor:
        """Reflect and wrap positions into the region, however far outside they are."""
        if self.has_walls:
            positions, _ = _fold_box(positions, self._floor, self._ceiling)
            for start, stop in self.simplexes:
                before, weights, after = positions.tensor_split([start, stop], dim=1)
                positions = torch.cat([before, _fold_simplex(weights), after], dim=1)
        return self.wrap(positions)

    def drift(
        self, positions: Tensor, momentum: Tensor, duration: Tensor, metric: Metric
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Move at velocity L p for `duration`, and reflect off the walls like a billiard ball.

        This is reversible and preserves volume and |p|, so it can replace the position update of a
        leapfrog step. A path with too many reflections is not completed. Its reverse has as many,
        so rejecting it keeps the move exact.

        Args:
            positions: Inside the walls, shape (particles, dim).
            momentum: Whitened, shape (particles, dim).
            duration: Not negative, shape (particles, 1).
            metric: Each particle's L.

        Returns:
            The positions, the momentum, and whether each path was completed, shape (particles,).
            The caller must reject a proposal whose path was not completed.
        """
        completed = positions.new_ones(len(positions), dtype=torch.bool)
        if not self.has_walls:
            positions = positions + duration * metric.velocity(momentum)
        elif isinstance(metric, DiagonalMetric) and not self.simplexes:
            # Each column bounces on its own, so any number of bounces has a closed form.
            unfolded = positions + duration * metric.velocity(momentum)
            positions, mirrored = _fold_box(unfolded, self._floor, self._ceiling)
            momentum = torch.where(mirrored, -momentum, momentum)
        else:
            positions, momentum, completed = self._billiard(positions, momentum, duration, metric)
        return self.wrap(positions), momentum, completed

    def _billiard(
        self, positions: Tensor, momentum: Tensor, remaining: Tensor, metric: Metric
    ) -> tuple[Tensor, Tensor, Tensor]:
        for bounce in range(MAX_BOUNCES + 1):
            velocity = metric.velocity(momentum)
            time, wall = self._times_to_walls(positions, velocity).min(dim=1, keepdim=True)
            hits = time < remaining
            flight = time.minimum(remaining)
            positions = positions + flight * velocity
            remaining = remaining - flight
            if bounce < MAX_BOUNCES:
                normal = metric.whiten(self._normals(wall))
                along = (momentum * normal).sum(1, True) / normal.square().sum(1, True)
                momentum = torch.where(hits, momentum - 2 * along * normal, momentum)
        return positions.clamp(self._floor, self._ceiling), momentum, hits.squeeze(1).logical_not()

    def _times_to_walls(self, positions: Tensor, velocity: Tensor) -> Tensor:
        """Return the time to the wall ahead in each column, then to each face Σw = 1."""
        gap = torch.where(velocity > 0, self._ceiling - positions, positions - self._floor)
        speed = velocity.abs()
        if self.simplexes:
            gap = torch.cat([gap, 1 - positions @ self._faces.T], dim=1)
            speed = torch.cat([speed, velocity @ self._faces.T], dim=1)
        return torch.where(speed > 0, gap.clamp(min=0) / speed, math.inf)

    def _normals(self, wall: Tensor) -> Tensor:
        """Return the normals of walls (particles, 1), numbered as in `_times_to_walls`."""
        dim = len(self._floor)
        chosen = self._floor.new_zeros(len(wall), dim + len(self.simplexes)).scatter_(1, wall, 1)
        columns, faces = chosen.split([dim, len(self.simplexes)], dim=1)
        return columns + faces @ self._faces if self.simplexes else columns


def _fold_box(positions: Tensor, floor: Tensor, ceiling: Tensor) -> tuple[Tensor, Tensor]:
    """Reflect positions into the box. Also return where the number of reflections was odd."""
    below, above = positions < floor, positions > ceiling
    width = ceiling - floor
    # Measured from the wall that was crossed, so that a tiny overshoot is not rounded away.
    overshoot = torch.where(below, floor - positions, positions - ceiling).fmod(2 * width)
    depth = overshoot.minimum(2 * width - overshoot)
    image = torch.where(below, floor + depth, ceiling - depth).clamp(floor, ceiling)
    outside = below | above
    return torch.where(outside, image, positions), outside & (overshoot <= width)


def _fold_simplex(weights: Tensor) -> Tensor:
    """Reflect points of the unit cube, shape (particles, K - 1), to where Σw ≤ 1."""
    count = weights.shape[1]
    for _ in range(1 if count <= 2 else SIMPLEX_REFLECTIONS):
        excess = (weights.sum(dim=1, keepdim=True) - 1).clamp(min=0)
        weights = (weights - 2 * excess / count).abs()
    # A point can still be outside, after a very long step or by rounding. Scale it so that its
    # sum s becomes just under 1 / s.
    total = weights.sum(dim=1, keepdim=True)
    margin = 1 - 2 * count * torch.finfo(weights.dtype).eps
    return torch.where(total > 1, margin * weights / total.square(), weights)
