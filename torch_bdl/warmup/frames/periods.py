"""Find the intervals on which V is periodic, such as an angle's `Uniform(0, 2π)`."""

import torch
from torch import Tensor

from torch_bdl.sampler.space import Space

# V is read at these fractions of an interval: just inside both ends, and at three between.
PLACES = (2e-4, 1 - 2e-4, 0.23, 0.47, 0.81)
# It is read at this many starting points. At a few, it may be too steep for the test.
POINTS, MOST_FAILURES = 9, 3
# V may differ at the ends by this fraction of its range, and its slope by 50 times as much.
TOLERANCE = 0.01


def with_joined_ends(space: Space, generator: torch.Generator) -> Space:
    """Return the space in which each periodic interval's ends are joined."""
    columns = space.base.intervals
    if space.boundaries is not None or not len(columns):
        return space
    points = space.target.draw_start(POINTS, generator)
    failures, varies = torch.zeros_like(columns), torch.zeros_like(columns, dtype=torch.bool)
    for point in points:
        meets, ranges = _compare_ends(point, columns, space)
        failures, varies = failures + ~meets, varies | (ranges > TOLERANCE)
        kept = failures <= MOST_FAILURES
        columns, failures, varies = columns[kept], failures[kept], varies[kept]
        if not len(columns):
            return space
    return space.changed(joined=columns[varies]) if varies.any() else space


def _compare_ends(point: Tensor, columns: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    """Return whether V runs on smoothly from each column's upper end to its lower, and its range.

    V is taken per unit of the interval's length, and not of the logit x that the column holds.
    """
    shares = point.new_tensor(PLACES).unsqueeze(1)
    varied = columns.unsqueeze(1) == torch.arange(len(point), device=point.device)
    positions = shares.logit().unsqueeze(2).where(varied, point)  # (places, columns, dim)
    potentials, gradients = space.potential(positions.flatten(0, 1))
    stretches = shares * (1 - shares)
    potentials = potentials.view(len(PLACES), -1) + stretches.log()
    slopes = (gradients.view_as(positions)[:, varied] + 1 - 2 * shares) / stretches

    ranges = potentials.amax(0) - potentials.amin(0)
    allowed = TOLERANCE * ranges + 16 * space.target.epsilons.max() * potentials[0].abs() + 1e-3
    jumps = potentials[0] - potentials[1] - PLACES[0] * (slopes[0] + slopes[1])
    bends = (slopes[0] - slopes[1]).abs()
    return (jumps.abs() < allowed) & (bends < 50 * allowed) & ranges.isfinite(), ranges
