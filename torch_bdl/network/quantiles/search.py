"""Invert a distribution function, from a rough idea of where the distribution lies."""

from collections.abc import Callable

import torch
from torch import Tensor

# Enough steps to double a stride beyond the range of float32, and then halve it again.
MAX_STEPS = 400
# A level is reached within this many rounding errors of the distribution function.
ROUNDINGS = 8

Function = Callable[[Tensor], Tensor]


def continuous_quantile(
    cdf: Function, density: Function, level: Tensor, start: Tensor, stride: Tensor
) -> Tensor:
    """Use Newton's method, and bisect where a step would leave the known bracket."""
    point, stride, level = torch.broadcast_tensors(start, stride, level)
    low, high = torch.full_like(point, -torch.inf), torch.full_like(point, torch.inf)
    rounding = ROUNDINGS * torch.finfo(point.dtype).eps
    last_step = torch.full_like(point, torch.inf)
    for _ in range(MAX_STEPS):
        gap = level - cdf(point)
        low, high = point.where(gap > 0, low), point.where(gap < 0, high)
        searching = (gap.abs() > rounding * level) & (low.nextafter(high) < high)
        if not searching.any():
            break
        step = (gap / density(point)).nan_to_num(0.0).clamp(-stride, stride)
        is_good = (low < point + step) & (point + step < high) & (step.abs() < last_step)
        middle = (low + high) / 2
        outwards = gap.sign() * stride
        step = step.where(is_good, (middle - point).where(middle.isfinite(), outwards))
        point = (point + step).where(searching, point)
        last_step, stride = step.abs(), 2 * stride
    return point


def integer_quantile(cdf: Function, level: Tensor, start: Tensor, stride: Tensor) -> Tensor:
    """Return the least integer at which `cdf` reaches the level."""
    point, stride, level = torch.broadcast_tensors(start.round(), stride.ceil(), level)
    low, high = torch.full_like(point, -torch.inf), torch.full_like(point, torch.inf)
    for _ in range(MAX_STEPS):
        below = cdf(point) < level
        low, high = point.where(below, low), high.where(below, point)
        middle = ((low + high) / 2).floor()
        searching = middle.isinf() | ((low < middle) & (middle < high))
        if not searching.any():
            break
        outwards = point + stride.where(below, -stride)
        point = middle.where(middle.isfinite(), outwards).where(searching, high)
        stride = 2 * stride
    return high
