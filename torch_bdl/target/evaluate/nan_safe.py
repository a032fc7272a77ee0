"""Repair or explain gradients that are NaN where the density is finite.

The usual cause is a `torch.where` or a mask: the side that is not taken gets a gradient of 0, and
autograd multiplies that by the side's own NaN or infinite derivative.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.private import DispatchMode

_PRODUCTS = ("mm", "bmm", "mv", "dot")
# How many of its first arguments an operation is proportional to.
_FACTORS = {"mul": 2, "div": 1}


class StrongZeros(DispatchMode):
    """The NaN-safe backward pass: a dispatch mode in which 0 times NaN or infinity is 0."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if name in _PRODUCTS:
            # V is finite, so any NaN in this product is in a term that V does not use.
            return op(*(part.nan_to_num(0.0, torch.inf, -torch.inf) for part in args), **kwargs)
        result = op(*args, **kwargs)
        if not (isinstance(result, Tensor) and result.is_floating_point()):
            return result
        if name.endswith("_backward") and getattr(args[0], "shape", None) == result.shape:
            return result.masked_fill(result.isnan().logical_and(args[0] == 0), 0)
        for factor in args[: _FACTORS.get(name, 0)]:
            if isinstance(factor, Tensor):
                result = result.masked_fill(factor == 0, 0)
        return result


def culprit(potential: Callable[[Tensor], Tensor], x: Tensor) -> str:
    """Name the first operation of the backward pass whose gradient is not finite at x (dim,)."""
    x, names = x.detach().requires_grad_(), []

    def watch(node: Any) -> None:
        def hook(results: Any, _: Any) -> None:
            if not all(result is None or result.isfinite().all() for result in results):
                names.append(node.name().rpartition("::")[2].partition("Backward")[0])

        node.register_hook(hook)

    with torch.enable_grad():
        value = potential(x)
        waiting, seen = [value.grad_fn], set()
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                watch(node)
                waiting += [earlier for earlier, _ in node.next_functions]
        if value.requires_grad:
            torch.autograd.grad(value, x, allow_unused=True)
    return names[0] if names else "an operation"
