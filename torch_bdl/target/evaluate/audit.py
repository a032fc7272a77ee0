"""Search for points where a traced program differs from the model that it was traced from.

Only differences of V between points shape the posterior. So the gap, the program's V minus the
model's, is compared at each point with the gap at a typical particle.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like, uniform_like

# The gap allowed at a point: this many nats, plus this fraction of its V above the typical V.
ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 0.05, 0.01
# Rounding may add these multiples of eps |V|, and of the measured rounding error, to a gap.
# A long sum in machine code is off by up to 5 eps |V|.
EPS_MULTIPLE, NOISE_MULTIPLE = 10, 4
# Where rounding could hide a gap of more nats than this, the comparison is repeated in float64.
MAX_HIDDEN_GAP = 0.2
# Relative steps to nearby points. Rounding errors vary erratically over them, but a real error,
# such as a value wrongly recorded as a constant, does not.
NUDGES = (1e-6, -3e-6, 1e-5, -3e-5, 1e-4)
# The most points with a gap that are examined, lowest V first. Each costs ten runs of the model.
MAX_EXAMINED = 2
# Ignore points whose V is this far above the typical V. Either version may overflow there.
MAX_HEIGHT = 1e4

Potentials = Callable[[Tensor], Tensor]
"""Points (N, dim) -> V (N,) in float64 on the CPU: +∞ for zero density, NaN if it is unknown."""


class Versions(NamedTuple):
    """Four functions for V. The `wide` ones compute in float64, and are slow on the first call."""

    program: Potentials
    model: Potentials
    wide_program: Potentials
    wide_model: Potentials


def varied(x: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Choose `count` test points, among the particles x (N, dim) and away from them.

    A wrong V may have kept the particles out of the region where it is wrong. So the points are of
    four kinds: a random particle; the particle that is most extreme in one coordinate; that one
    moved further along the coordinate; and that one moved in all coordinates.
    """

    def choices(options: int) -> Tensor:
        return torch.randint(options, (count,), generator=generator, device=x.device)

    # Points of one kind use different pairs of coordinate and direction, if there are enough.
    rows = torch.arange(count, device=x.device)
    ends = torch.randperm(2 * x.shape[1], generator=generator, device=x.device)
    kind, place_in_kind, per_kind = rows % 4, rows // 4, math.ceil(count / 4)
    ends = ends[(kind * per_kind + place_in_kind) % len(ends)]
    columns, signs = ends // 2, ends % 2 * 2 - 1
    kinds = ((rows + choices(4)[0]) % 4).unsqueeze(1)
    points = x[choices(len(x))].where(kinds == 0, x[(x[:, columns] * signs).argmax(0)])
    reach = 1 + 2 * x.std(0, correction=0)
    along = torch.zeros_like(points).scatter(1, columns.unsqueeze(1), signs.unsqueeze(1).to(x))
    further = along * reach * 8 ** (2 * uniform_like(points, generator) - 1)
    anywhere = reach * normal_like(points, generator)
    return points + further.where(kinds == 2, 0) + anywhere.where(kinds == 3, 0)


def differ(versions: Versions, typical: Tensor, points: Tensor, settled: bool) -> bool:
    """Whether the program and the model differ near any of `points` by more than rounding.

    Args:
        typical: A particle (dim,).
        points: Shape (N, dim).
        settled: Whether the particles have reached typical values of V, so that small gaps matter.
    """
    rows = torch.cat([typical.unsqueeze(0), points])
    ours, theirs = versions.program(rows), versions.model(rows)
    lower = ours.minimum(theirs)
    heights = (lower - lower[0]).clamp(min=0)
    allowed = (ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * heights).where(
        heights < MAX_HEIGHT, torch.inf
    )
    rounding = EPS_MULTIPLE * torch.finfo(points.dtype).eps * lower.abs()
    gaps = _gaps(ours, theirs)
    suspects = (gaps - gaps[0]).abs() > allowed + rounding
    unresolved = (rounding > MAX_HIDDEN_GAP) & (allowed < 2 * MAX_HIDDEN_GAP) & settled

    lowest_first = heights.argsort()
    for index in lowest_first[suspects[lowest_first]][:MAX_EXAMINED].tolist():
        nearby = _nudged(rows[[0, index]])
        own = versions.model(nearby)
        gap, noise = _contrast(_gaps(versions.program(nearby), own))
        excess = gap - allowed[index] - rounding[index] - NOISE_MULTIPLE * noise
        if excess > 0:
            # The model's own rounding shows how ill-conditioned V is here.
            errors = _gaps(own[:2], versions.wide_model(nearby[:2])).nan_to_num()
            if excess > NOISE_MULTIPLE * (errors[1] - errors[0]).abs():
                return True
        # Rounding noise may hide a real error, or look like one.
        unresolved[index] |= (
            settled and gap > MAX_HIDDEN_GAP and bool(allowed[index] < 2 * MAX_HIDDEN_GAP)
        )

    if points.dtype == torch.float64 or not unresolved[1:].any():
        return False

    def wide_gaps(rows: Tensor) -> Tensor:
        return _gaps(versions.wide_program(rows), versions.wide_model(rows))

    unresolved[0] = True
    rows, allowed = rows[unresolved.to(rows.device)], allowed[unresolved]
    gaps = wide_gaps(rows)
    for index in ((gaps - gaps[0]).abs() > allowed).nonzero().flatten()[:MAX_EXAMINED].tolist():
        gap, noise = _contrast(wide_gaps(_nudged(rows[[0, index]])))
        if gap > allowed[index] + NOISE_MULTIPLE * noise:
            return True
    return False


def _gaps(first: Tensor, second: Tensor) -> Tensor:
    return (first - second).clamp(-MAX_HEIGHT, MAX_HEIGHT)


def _nudged(pair: Tensor) -> Tensor:
    """Return the neighbours of two points (2, dim), alternating between them."""
    return torch.cat([pair + step * (1 + pair.abs()) for step in NUDGES])


def _contrast(gaps: Tensor) -> tuple[float, float]:
    """Return the absolute mean and the standard deviation of differences within `_nudged` pairs."""
    differences = gaps[1::2] - gaps[::2]
    return float(differences.mean().abs()), float(differences.std())
