"""Evaluate a float32 function in float64, without tracing or changing it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_bdl.program.backward import backward_on_this_thread
from torch_bdl.program.nodes import is_random, leaves, map_leaves
from torch_bdl.program.private import DispatchMode, is_mutating


def in_float64(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Return `function(x)`, with what depends on x computed in float64.

    The function sees its usual tensors, so it takes its usual branches and `finfo` limits.
    """
    with backward_on_this_thread(), _Shadows(x) as shadows:
        value = function(x)
    return shadows.wide(value)


class _Shadows(DispatchMode):
    """Repeat each operation on float64 copies, the shadows, of the tensors that depend on x."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.shadows = WeakIdKeyDictionary({x: x.detach().double()})

    def wide(self, item: Any) -> Any:
        if isinstance(item, torch.dtype) and item.is_floating_point:
            return torch.float64
        if isinstance(item, Tensor) and item.is_floating_point():
            return self.shadows[item] if item in self.shadows else item.detach().double()
        return item

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        inputs = [leaf for leaf in leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        outputs = list(leaves((result,)))
        if is_mutating(op):
            # After an in-place write, restart the shadows of that storage from the float32 values.
            written = {_memory(output) for output in outputs if isinstance(output, Tensor)}
            for tensor in [tensor for tensor in self.shadows if _memory(tensor) in written]:
                self.shadows[tensor] = tensor.detach().double().clone()
        elif any(tensor in self.shadows for tensor in inputs) and _repeatable(op):
            with suppress(RuntimeError):  # If it rejects float64, its float32 result is used.
                wide_args, wide_kwargs = map_leaves(self.wide, (args, kwargs))
                shadows = leaves((op(*wide_args, **wide_kwargs),))
                for output, shadow in zip(outputs, shadows, strict=True):
                    if isinstance(output, Tensor) and output.is_floating_point():
                        self.shadows[output] = shadow
        return result


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _repeatable(op: Any) -> bool:
    return not is_random(op) and "as_strided" not in op.overloadpacket.__name__
