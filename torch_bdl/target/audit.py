"""Look for a place where a traced program is not the model, though it was at the start.

Only differences of V between points shape the posterior. So the gap between the program and the
model at each point is compared with their gap at a typical particle.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like, uniform_like

# A gap counts beyond this many nats, and this share of the point's height above the particles.
GAP, SHARE = 0.05, 0.01
# Rounding may explain these multiples of eps |V|, and of the errors that are measured.
# A long sum in machine code is off by up to 5 eps |V|.
DIGITS, ROUNDING = 10, 4
# Where it may explain more nats than this, the comparison is repeated in float64.
COARSE = 0.2
# Relative steps. Rounding changes erratically over these, and a value that was frozen does not.
NUDGES = (1e-6, -3e-6, 1e-5, -3e-5, 1e-4)
# So many points with a gap are examined, the lowest first. Each costs ten runs of the model.
FOLLOWED = 2
# Where one of the two overflows this far above the particles' V, it does not matter which.
REMOTE = 1e4

Potentials = Callable[[Tensor], Tensor]
"""Points (N, dim) -> V (N,) in float64 on the CPU: +∞ for zero density, NaN if it cannot say."""


class Versions(NamedTuple):
    """The ways of computing V. The `wide` ones compute in float64, and are slow to start."""

    program: Potentials
    model: Potentials
    wide_program: Potentials
    wide_model: Potentials


def varied(x: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Choose `count` points from the particles x (N, dim), and from where there are none.

    A wrong V may have kept the particles away from where it is wrong. So the points are of four
    kinds: a particle, the particle at one end of a coordinate, that one moved further along the
    coordinate, and that one moved in all coordinates.
    """

    def choices(options: int) -> Tensor:
        return torch.randint(options, (count,), generator=generator, device=x.device)

    # The points of one kind go to different ends of coordinates, as far as there are enough.
    rows = torch.arange(count, device=x.device)
    ends = torch.randperm(2 * x.shape[1], generator=generator, device=x.device)
    ends = ends[(rows // 4 + rows % 4 * -(-count // 4)) % len(ends)]
    columns, signs = ends // 2, ends % 2 * 2 - 1
    kinds = ((rows + choices(4)[0]) % 4).unsqueeze(1)
    points = x[choices(len(x))].where(kinds == 0, x[(x[:, columns] * signs).argmax(0)])
    reach = 1 + 2 * x.std(0, correction=0)
    along = torch.zeros_like(points).scatter(1, columns.unsqueeze(1), signs.unsqueeze(1).to(x))
    further = along * reach * 8 ** (2 * uniform_like(points, generator) - 1)
    anywhere = reach * normal_like(points, generator)
    return points + further.where(kinds == 2, 0) + anywhere.where(kinds == 3, 0)


def differ(versions: Versions, typical: Tensor, points: Tensor, settled: bool) -> bool:
    """Whether the program and the model differ round any of `points`, and not by rounding.

    Args:
        typical: A particle (dim,).
        points: Shape (N, dim).
        settled: Whether the particles have found their level of V, so that small gaps matter.
    """
    rows = torch.cat([typical.unsqueeze(0), points])
    ours, theirs = versions.program(rows), versions.model(rows)
    lower = ours.minimum(theirs)
    heights = (lower - lower[0]).clamp(min=0)
    allowed = (GAP + SHARE * heights).where(heights < REMOTE, torch.inf)
    digits = DIGITS * torch.finfo(points.dtype).eps * lower.abs()
    gaps = _gaps(ours, theirs)
    suspects = (gaps - gaps[0]).abs() > allowed + digits
    unresolved = (digits > COARSE) & (allowed < 2 * COARSE) & settled

    lowest_first = heights.argsort()
    for index in lowest_first[suspects[lowest_first]][:FOLLOWED].tolist():
        nearby = _nudged(rows[[0, index]])
        own = versions.model(nearby)
        gap, noise = _contrast(_gaps(versions.program(nearby), own))
        excess = gap - allowed[index] - digits[index] - ROUNDING * noise
        if excess > 0:
            # The model's own rounding shows how ill-conditioned V is here.
            errors = _gaps(own[:2], versions.wide_model(nearby[:2])).nan_to_num()
            if excess > ROUNDING * (errors[1] - errors[0]).abs():
                return True
        # Noise may hide an error, or pass for one.
        unresolved[index] |= settled and gap > COARSE and bool(allowed[index] < 2 * COARSE)

    if points.dtype == torch.float64 or not unresolved[1:].any():
        return False

    def wide_gaps(rows: Tensor) -> Tensor:
        return _gaps(versions.wide_program(rows), versions.wide_model(rows))

    unresolved[0] = True
    rows, allowed = rows[unresolved.to(rows.device)], allowed[unresolved]
    gaps = wide_gaps(rows)
    for index in ((gaps - gaps[0]).abs() > allowed).nonzero().flatten()[:FOLLOWED].tolist():
        gap, noise = _contrast(wide_gaps(_nudged(rows[[0, index]])))
        if gap > allowed[index] + ROUNDING * noise:
            return True
    return False


def _gaps(first: Tensor, second: Tensor) -> Tensor:
    return (first - second).clamp(-REMOTE, REMOTE)


def _nudged(pair: Tensor) -> Tensor:
    """Return the neighbours of two points (2, dim), alternating between them."""
    return torch.cat([pair + step * (1 + pair.abs()) for step in NUDGES])


def _contrast(gaps: Tensor) -> tuple[float, float]:
    """Return the size and the standard deviation of the difference between `_nudged` pairs."""
    differences = gaps[1::2] - gaps[::2]
    return float(differences.mean().abs()), float(differences.std())
