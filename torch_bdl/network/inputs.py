"""A module's inputs: a tensor, or a tuple or dict of tensors, each with the rows first."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Inputs = Any


def mapped(function: Callable[[Any], Any], x: Inputs) -> Inputs:
    if isinstance(x, Mapping):
        return {key: mapped(function, part) for key, part in x.items()}
    return tuple(mapped(function, part) for part in x) if isinstance(x, tuple) else function(x)


def tensors(x: Inputs) -> list[Tensor]:
    found: list[Tensor] = []
    mapped(found.append, x)
    return found


def count(x: Inputs) -> int:
    return len(tensors(x)[0])


def requires_grad(x: Inputs) -> bool:
    return torch.is_grad_enabled() and any(part.requires_grad for part in tensors(x))


def rows_of(x: Inputs, rows: Tensor | slice | list[int]) -> Inputs:
    return mapped(lambda part: part[rows], x)


def as_tensor(value: Any, name: str, device: torch.device) -> Tensor:
    try:
        if hasattr(value, "to_numpy"):  # a table of pandas or polars
            value = np.array(value.to_numpy())
            if value.dtype in (object, bool):  # columns of mixed types, or all boolean
                value = value.astype(float)
        elif isinstance(value, np.ndarray):
            value = value.astype(float) if value.dtype == object else np.require(value, None, "C")
        return torch.as_tensor(value, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} holds a {type(value).__name__} that is not an array of numbers ({error}). "
            "Encode it as numbers, with the same shape in every row, or leave it out."
            + " Several inputs go in a tuple, as (x1, x2)."
            * (name == "x" and type(value) is list)
        ) from error


def as_inputs(x: Any, like: Tensor) -> Inputs:
    """Return the user's inputs on the device of `like`, and their floats in its dtype."""
    if isinstance(x, tuple) and not all(isinstance(p, Tensor | np.ndarray | Mapping) for p in x):
        x = list(x)  # rows of numbers, and not several inputs

    def converted(part: Any) -> Tensor:
        tensor = as_tensor(part, "x", like.device)
        if not tensor.dim() or not len(tensor):
            raise ValueError(f"x has shape {tuple(tensor.shape)}. It needs at least one row.")
        # `forward` rounds the inputs to half precision only if the module needs that.
        dtype = torch.promote_types(like.dtype, torch.float32)
        return tensor.to(dtype) if tensor.is_floating_point() else tensor

    x = mapped(converted, x)
    if len({len(part) for part in tensors(x)}) != 1:
        shapes = mapped(lambda part: tuple(part.shape), x)
        raise ValueError(f"The inputs have shapes {shapes}. Give each the rows as its first axis.")
    return x


def as_targets(y: Any, x: Inputs) -> Tensor:
    first = tensors(x)[0]
    y = as_tensor(y, "y", first.device)
    if y.shape[:1] != first.shape[:1]:
        raise ValueError(
            f"x has shape {tuple(first.shape)} and y has shape {tuple(y.shape)}. "
            "Give one target for each row of x."
        )
    return y


def arguments(module: nn.Module, x: Inputs) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return (args, kwargs). Several inputs are unpacked if `forward` accepts them that way."""
    if isinstance(x, Mapping):
        if takes(module, **x):
            return (), dict(x)
        return tuple(x.values()) if len(x) == 1 else (x,), {}
    return x if isinstance(x, tuple) and takes(module, *x) else (x,), {}


def takes(module: nn.Module, /, *args: Any, **kwargs: Any) -> bool:
    """Whether the module's `forward` accepts these arguments."""
    try:
        inspect.signature(unwrapped(module).forward).bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def unwrapped(module: nn.Module) -> nn.Module:
    """Return the module inside `DataParallel` or `torch.compile`, which only change its speed."""
    inner = module._modules.get("module" if isinstance(module, nn.DataParallel) else "_orig_mod")
    return module if inner is None else unwrapped(inner)


def same_but_for_ones(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes differ only by axes of length one."""
    return [size for size in first if size != 1] == [size for size in second if size != 1]
