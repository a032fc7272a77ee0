"""Test whether a map of the coordinates leaves V unchanged."""

from typing import Protocol

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential
from torch_bdl.problem import Base, Problem

# A symmetry is tested at this many posterior draws, and as many prior draws.
CHECKS = 16
# A symmetry may change V by this many rounding errors, of V and of the position.
ROUNDINGS = 16
# A change in V up to this alters a copy's weight by less than its Monte Carlo error. A larger one
# that rounding could explain is checked again in float64.
HARMLESS_CHANGE = 2e-3


class Evaluable(Protocol):
    """The ways to evaluate V that the tests need. The sampler's `Space` has them."""

    @property
    def base(self) -> Base: ...

    @property
    def target(self) -> Problem: ...

    def potential(self, positions: Tensor, /) -> tuple[Tensor, Tensor]: ...

    def base_potential(self, positions: Tensor, /) -> tuple[Tensor, Tensor]: ...

    def float64_potential(self) -> Potential | None: ...


def checked_rows(points: Tensor) -> Tensor:
    """Return `CHECKS` of the rows, evenly spaced."""
    return points[:: max(1, len(points) // CHECKS)][:CHECKS]


def within_rounding(points: Tensor, images: Tensor, space: Evaluable) -> tuple[Tensor, Tensor]:
    """Return |ΔV| from each position to its image, and whether rounding could explain it."""
    both = Ensemble.at(torch.cat([points, images]), space.base_potential)
    forces = ((1 + both.positions.abs()) * both.gradients.abs()).sum(1)
    rounding = ROUNDINGS * torch.finfo(space.base.dtype).eps * (both.potentials.abs() + forces)
    before, after = both.potentials.chunk(2)
    changes = (after - before).abs()
    return changes, (changes <= rounding.chunk(2)[0]) & before.isfinite()


def holds(points: Tensor, images: Tensor, space: Evaluable) -> Tensor:
    """Return whether V is unchanged under each of some maps, shape (maps,).

    Args:
        points: positions in the posterior, and then as many from the prior: (points, dim).
        images: those under each map, shape (maps, points, dim).
    """
    count, size = len(points) - CHECKS, len(points)
    points, images = points.repeat(len(images), 1), images.flatten(0, 1)
    changes, held = within_rounding(points, images, space)
    typical = torch.arange(len(held), device=held.device) % size < count
    if len(unsure := (held & typical & (changes > HARMLESS_CHANGE)).nonzero().squeeze(1)):
        held[unsure] = _harmless_in_float64(points[unsure], images[unsure], space)
    # A draw of the prior may be too extreme for its dtype.
    posterior, prior = held.view(-1, size).tensor_split([count], 1)
    return posterior.all(1) & (prior.sum(1) >= 0.8 * CHECKS)


def _harmless_in_float64(points: Tensor, images: Tensor, space: Evaluable) -> Tensor:
    """Return whether V agrees at each point and its image in float64, or False if unavailable."""
    if (potential := space.float64_potential()) is None:
        return torch.zeros_like(points[:, 0], dtype=torch.bool)
    before, after = potential(torch.cat([points, images]).double())[0].chunk(2)
    return (after - before).abs() <= HARMLESS_CHANGE
