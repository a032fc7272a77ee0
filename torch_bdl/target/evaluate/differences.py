"""Find a gradient that autograd misses, and replace it by finite differences.

Code in NumPy, or after `.item()` or `.detach()`, changes V and adds nothing to ∇V. The Metropolis
test keeps the draws right, but the steps shrink until the run takes hours.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like
from torch_bdl.target.evaluate.gradient import BatchedGradient
from torch_bdl.target.sites import Site
from torch_bdl.target.state import private_rng

# The most coordinates that get differences. Each costs one more run of the model per gradient.
MAX_DIFFERENCES = 10
# The steps of the test. A missing slope is the same at all of them. The errors from curvature, from
# rounding and from a jump in V are not.
TEST_STEPS = (0.02, 0.01, 0.005)
# The slopes are the same if they differ by less than this fraction.
SAME_SLOPE = 0.25
# A smaller error in a slope, relative to 1 + |∇V|, hardly lowers the acceptance rate.
HARMLESS_ERROR = 0.1


class Missing(NamedTuple):
    """A part of ∇V that autograd gets wrong."""

    columns: Tensor  # the coordinates
    replaced: bool  # whether they are few enough for differences
    message: str


def missing_gradient(
    gradient: BatchedGradient, points: Tensor, sites: Sequence[Site], epsilon: float
) -> Missing | None:
    """Test ∇V at points (N, dim). `epsilon` is the relative rounding error of V."""
    every = torch.arange(points.shape[1], device=points.device)
    parts = every.split([site.size for site in sites])
    by_site = {site.name: part for site, part in zip(sites, parts, strict=True)}
    with private_rng():
        if not _is_wrong(gradient, points, every, epsilon):
            return None
        wrong = {
            s: part for s, part in by_site.items() if _is_wrong(gradient, points, part, epsilon)
        }
    wrong = wrong or by_site
    # A site's error may be too small to see at these points, so take all sites if that is cheap.
    columns = every if len(every) <= MAX_DIFFERENCES else torch.cat(list(wrong.values()))
    replaced = len(columns) <= MAX_DIFFERENCES
    cause = "" if gradient.batched else f", and {gradient.rows.limit.reason}"
    effect = "There are too many coordinates for finite differences, so mixing will be slow."
    if replaced:
        runs = len(columns) + 1
        effect = f"Finite differences replace it, at {runs} runs of the model for each gradient."
    message = (
        f"The model's gradient is missing or wrong for {list(wrong)}{cause}. Autograd does not see "
        "through NumPy, .item(), .tolist(), .detach() or torch.no_grad(). "
        f"{effect} Write that part in torch, or as a torch.autograd.Function with a correct "
        "backward()."
    )
    return Missing(columns, replaced, message)


def _is_wrong(gradient: BatchedGradient, points: Tensor, columns: Tensor, epsilon: float) -> bool:
    """Whether ∇V differs from the slope of V, in these columns, at most of points (N, dim).

    It tests one random direction at each point.
    """
    generator = torch.Generator(points.device).manual_seed(0)
    potentials, gradients = gradient(points)
    signs = torch.zeros_like(points).index_copy(
        1, columns, normal_like(points[:, columns], generator).sign()
    )
    # Move less along a steep coordinate, so that it does not hide an error in the others.
    directions = signs / (1 + gradients.abs())
    steps = points.new_tensor(TEST_STEPS).view(-1, 1)
    ends = torch.stack([points + side * steps.unsqueeze(2) * directions for side in (1, -1)])
    predicted = ((ends[0] - ends[1]) * gradients).sum(2)
    rounding = 4 * epsilon * potentials.abs() / min(TEST_STEPS)
    harmless = HARMLESS_ERROR * max(1.0, len(columns) ** 0.5 / 10)

    def differs(at_ends: Tensor) -> bool:
        ahead, behind = at_ends.to(points.device).view(ends.shape[:3])
        errors = (ahead - behind - predicted) / (2 * steps)  # (steps, points)
        size = errors.abs().amin(0)
        steady = errors.amax(0) - errors.amin(0) < SAME_SLOPE * size
        return 2 * int((steady & (size > harmless + rounding)).sum()) > len(points)

    # Rounding can make V flat over a short step, which float64 tells from a wrong gradient.
    rows = ends.flatten(0, 2)
    return differs(gradient.rows(rows)[0]) and differs(gradient.own_potentials(rows, wide=True))


def with_differences(
    potential: Callable[[Tensor], Tensor], columns: Tensor, example: Tensor, epsilon: float
) -> Callable[[Tensor], Tensor]:
    """Return the same potential, but with forward differences as its gradient in `columns`.

    The gradient is still a fixed function of x, so a trajectory stays reversible.
    """
    dim, needs_graph = len(example), _takes_own_gradient(potential, example)
    units = (torch.arange(dim, device=columns.device) == columns.unsqueeze(1)).unbind()

    def value_at(x: Tensor) -> Tensor:
        return potential(x.requires_grad_(needs_graph)).detach()

    def differenced(x: Tensor) -> Tensor:
        fixed = x.detach().clone()
        if len(columns) == dim:
            value = value_at(fixed.clone())
        else:
            value = potential(x.index_copy(0, columns, fixed[columns]))
        # The step is the geometric mean of 1 and the coordinate's rounding error, if that is small.
        rounding = epsilon * (1 + fixed.abs())
        moved = fixed + rounding.sqrt() + rounding
        ahead = torch.stack([value_at(moved.where(unit, fixed)) for unit in units])
        slopes = ((ahead - value.detach()) / (moved - fixed)[columns]).nan_to_num(0.0, 0.0, 0.0)
        return value + slopes @ (x - fixed)[columns]  # The second term's value is 0.

    return differenced


def _takes_own_gradient(potential: Callable[[Tensor], Tensor], example: Tensor) -> bool:
    """Whether V changes, or fails, if its input needs no gradient. That would be faster."""
    with suppress(Exception), private_rng(), torch.enable_grad():
        x = example.detach()
        return not torch.equal(potential(x), potential(x.clone().requires_grad_()))
    return True
