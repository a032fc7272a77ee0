"""Compare a `BatchedGradient` with the function that it was traced from.

Only an error in V changes the posterior. An error in ∇V lowers the acceptance rate, and the
Metropolis test corrects it. So ∇V is compared once, at set-up, and V again during warm-up.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torch_bdl.target.evaluate import audit
from torch_bdl.target.evaluate.backend import Backend, Limit
from torch_bdl.target.evaluate.gradient import BatchedGradient
from torch_bdl.target.state import private_rng

# Relative errors that are accepted as rounding. They allow for a model that uses float32.
POTENTIAL_TOLERANCE, GRADIENT_TOLERANCE = 1e-4, 1e-3
# The same for ∇V in float64. It is larger because the function's own in-place writes and custom
# operations stay in float32. An error of this size hardly lowers the acceptance rate.
WIDE_GRADIENT_TOLERANCE = 0.02
# Also accepted: this multiple of the change in the model's own values over these relative steps.
MAGNIFICATION, NUDGES = 10, (2e-7, -2e-7, 5e-7, -5e-7)
# An audit uses at most this many points. For a long program, points × steps is limited too.
MAX_AUDIT_POINTS, MAX_AUDIT_STEPS = 16, 4000
# Stands for +∞ in a table of values, so that two infinite V are equal.
HUGE = 1e300

BELOW = {
    Backend.MACHINE_CODE: Limit(
        Backend.TORCH, "the machine code gave other values than the model itself"
    ),
    Backend.TORCH: Limit(Backend.LOOP, "its batched form gave other values than the model itself"),
}
"""The next step down from each back end that fails a comparison."""


def step_down_until(agreed: Callable[[], bool], gradient: BatchedGradient) -> None:
    """Go to slower back ends until the comparison passes. The loop needs none."""
    while gradient.batched and not agreed():
        gradient.step_down(BELOW[gradient.rows.backend])


def refuse_random(gradient: BatchedGradient, point: Tensor) -> None:
    """Raise if the function gives two values of V at one point (1, dim)."""
    with private_rng():
        first, second = (gradient.own_values(point)[0].nan_to_num(math.inf) for _ in range(2))
    if not torch.allclose(first, second, 1e-6, 1e-6):
        raise ValueError(
            "The model gave two different densities at the same point, so it draws random "
            "numbers outside pyro.sample or keeps state between calls. Make it "
            "deterministic: for dropout, call module.eval()."
        )


def matches(gradient: BatchedGradient, points: Tensor) -> bool:
    """Whether the program gives the function's own V and ∇V at points (N, dim), up to rounding."""
    return not len(_mismatched(gradient, points))


def _mismatched(gradient: BatchedGradient, points: Tensor) -> Tensor:
    with private_rng():
        return points[_differ(gradient(points), gradient.own_values, points, GRADIENT_TOLERANCE)]


def agrees(gradient: BatchedGradient, points: Tensor) -> bool:
    """Whether the program `matches` the function, as it is or with both in float64.

    Rounding errors grow along a long recursion or a long sum, most of all at far starting points.
    So values that differ are compared again in float64, where only a real error remains.
    """
    if not len(points := _mismatched(gradient, points)):
        return True
    own = partial(gradient.own_values, wide=True)
    with suppress(Exception), private_rng():  # Not every operation or device has float64.
        values = gradient.in_float64()(points)
        return not _differ(values, own, points, WIDE_GRADIENT_TOLERANCE).any()
    return False


def audit_near(
    gradient: BatchedGradient, x: Tensor, typical: Tensor, settled: bool, generator: torch.Generator
) -> None:
    """Compare V near the particles x (N, dim), and step down if it differs.

    `typical` and `settled` are as for `audit.differ`.
    """
    if not gradient.batched:
        return
    count = _audit_size(gradient)
    points = audit.varied(x, count if settled else max(1, count // 3), generator)
    points = torch.cat([points, gradient.newly_refused()])

    def program(rows: Tensor, wide: bool = False) -> Tensor:
        potentials = (gradient.in_float64() if wide else gradient.rows)(rows)[0]
        return potentials.nan_to_num(math.inf, math.inf, math.inf).double().cpu()

    wide = partial(program, wide=True), partial(gradient.own_potentials, wide=True)
    versions = audit.Versions(program, gradient.own_potentials, *wide)
    # Ignore errors: the model may raise anything at far points that no particle would visit.
    with suppress(Exception), private_rng():
        step_down_until(lambda: not audit.differ(versions, typical, points, settled), gradient)


def discrepancy(gradient: BatchedGradient, points: Tensor) -> float:
    """Return how much the program's V differs from the function's own, up to a constant."""
    if not gradient.batched:
        return 0.0
    points = points[: _audit_size(gradient)]
    with private_rng():
        own = gradient.own_potentials(points)
    gaps = gradient(points)[0].double().cpu() - own.nan_to_num(HUGE, HUGE)
    return float(gaps.max() - gaps.min())


def _audit_size(gradient: BatchedGradient) -> int:
    assert gradient.rows.program is not None
    return max(2, min(MAX_AUDIT_POINTS, MAX_AUDIT_STEPS // len(gradient.rows.program.steps)))


def _differ(
    values: tuple[Tensor, ...],
    own_values: Callable[[Tensor], tuple[Tensor, ...]],
    points: Tensor,
    gradient_tolerance: float,
) -> Tensor:
    """Return at which `points` V and ∇V in `values` differ from `own_values` beyond rounding."""
    found, expected = _table(*values), _table(*own_values(points))
    error = (found - expected).abs().nan_to_num()
    rejected_for_gradient = expected[:, 1].isnan() & (found[:, 0] >= HUGE)
    error[rejected_for_gradient] = 0
    potentials, gradients = expected.nan_to_num().abs().split([1, points.shape[1]], 1)
    allowed = gradient_tolerance * (1 + gradients.amax(1, keepdim=True)).expand_as(error).clone()
    allowed[:, :1] = POTENTIAL_TOLERANCE * (1 + potentials.where(potentials < HUGE, 0))
    # An ill-conditioned model magnifies rounding. Its values next to a point show by how much.
    for step in NUDGES:
        if not (rows := ~(error <= allowed).all(1)).any():
            break
        nearby = _table(*own_values(points[rows] + step * (1 + points[rows].abs())))
        change = (nearby - expected[rows]).abs().nan_to_num()
        allowed[rows] = allowed[rows].maximum(MAGNIFICATION * change)
    return ~(error <= allowed).all(1)


def _table(potentials: Tensor, gradients: Tensor) -> Tensor:
    """Return V and ∇V side by side, shape (N, 1 + dim).

    A V that is not finite becomes `HUGE`, with a gradient of 0. A gradient that is not finite
    becomes NaN.
    """
    finite = potentials.isfinite().unsqueeze(1)
    gradients = gradients.double().where(gradients.isfinite().all(1, keepdim=True), math.nan)
    potentials = potentials.double().unsqueeze(1)
    return torch.cat([potentials.where(finite, HUGE), gradients.where(finite, 0)], 1)
