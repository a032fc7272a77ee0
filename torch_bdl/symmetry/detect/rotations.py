"""Find a rotation that keeps V unchanged. It makes the posterior a ring that no Gaussian fits."""

from itertools import islice

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.symmetry.detect import candidates
from torch_bdl.symmetry.detect.checks import (
    CHECKS,
    Evaluable,
    checked_rows,
    holds,
    within_rounding,
)
from torch_bdl.symmetry.rotation import Rotation, turned_at_random

# For each axis length, the number of sets of sites that are tested.
ROTATIONS_TRIED = 16
# A rotation is removed only if |X| |∇V| is above this multiple of the number of entries in X. The
# multiple is about 1 for independent normal entries, and far larger on a thin ring.
RING_STEEPNESS = 2.0


def rotation_of(typical: Tensor, space: Evaluable, generator: torch.Generator) -> Rotation | None:
    """Return the rotational symmetry with the fewest coordinates, given a basin's positions."""
    base = space.base
    if space.target.boundaries is not None or (table := candidates.coordinates(base)) is None:
        return None
    typical = space.target.to_base(checked_rows(typical))
    posterior = Ensemble.at(typical, space.base_potential)
    factors = [
        factor
        for family in candidates.flips(table)
        for factor in islice(family, ROTATIONS_TRIED)
        if 2 <= len(factor) <= factor.singles.shape[1] and _is_ring(posterior, factor.singles)
    ]
    if not factors:
        return None
    point = typical[:1]
    images = torch.cat([turned_at_random(point, f.singles.T, generator) for f in factors])
    passed = within_rounding(point.expand_as(images), images, space)[1].tolist()
    factors = [factor for factor, holds_here in zip(factors, passed, strict=True) if holds_here]
    for factor in sorted(factors, key=lambda factor: factor.singles.numel()):
        points = torch.cat([typical, base.draw_start(CHECKS, generator)])
        images = turned_at_random(points, factor.singles.T, generator)
        if holds(points, images.unsqueeze(0), space).all():
            words = f"{len(factor)} components can be rotated in {factor.description}."
            columns = _independent_rows_first(factor.singles.T, point[0])
            shown = candidates.value_places(table, base)[factor.singles]
            return Rotation(columns, base.dim, shown[:, (shown >= 0).all(0)], words)
    return None


def _is_ring(points: Ensemble, columns: Tensor) -> bool:
    """Whether the posterior is a thin ring: |X| |∇V| is large. If not, it is easy to sample."""
    sizes, slopes = (
        x[:, columns].flatten(1).norm(dim=1) for x in (points.positions, points.gradients)
    )
    return bool((sizes * slopes).median() > RING_STEEPNESS * columns.numel())


def _independent_rows_first(columns: Tensor, point: Tensor) -> Tensor:
    """Order the rows as a pivoted QR would, so that the triangle's diagonal is far from zero."""
    matrix, first = point[columns], []
    for _ in range(columns.shape[1]):
        first.append(int(matrix.norm(dim=1).argmax()))
        direction = torch.nn.functional.normalize(matrix[first[-1]], dim=0)
        matrix = matrix - (matrix @ direction).outer(direction)
    return columns[list(dict.fromkeys([*first, *range(len(columns))]))]
