"""A module's inputs: a tensor, or a tuple or dict of tensors, each with the rows first."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Inputs = Any
TARGET_KEYS = ("labels", "label", "targets", "target", "y")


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


def rows_of(x: Inputs, rows: Tensor | slice | list[int]) -> Inputs:
    return mapped(lambda part: part[rows], x)


def as_tensor(value: Any, name: str, device: torch.device) -> Tensor:
    try:
        if hasattr(value, "to_numpy"):  # a table of pandas or polars
            value = np.array(value.to_numpy())
        return torch.as_tensor(value, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} holds a {type(value).__name__} that is no table of numbers ({error}). Encode "
            "it as numbers, with the same shape in every row, or leave it out."
        ) from error


def as_inputs(x: Any, like: Tensor) -> Inputs:
    """Return the user's inputs on the device of `like`, and their floats in its dtype."""
    if isinstance(x, tuple) and not all(isinstance(p, Tensor | np.ndarray | Mapping) for p in x):
        x = list(x)  # rows of numbers, and not several inputs

    def converted(part: Any) -> Tensor:
        tensor = as_tensor(part, "x", like.device)
        if not tensor.dim() or not len(tensor):
            raise ValueError(f"x has shape {tuple(tensor.shape)}. It needs at least one row.")
        return tensor.to(like.dtype) if tensor.is_floating_point() else tensor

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


def unpacked(batch: Any, module: nn.Module, labelled: bool) -> tuple[Any, Any]:
    """Split a batch into inputs and targets. Unless `labelled`, the targets may be None."""
    if isinstance(batch, Mapping):
        key = next((key for key in TARGET_KEYS if key in batch), None)
        if key is not None or not labelled:
            return {name: part for name, part in batch.items() if name != key}, batch.get(key)
        raise ValueError(
            f"A batch has the keys {list(batch)}. Name the targets one of {list(TARGET_KEYS)}."
        )
    parts = list(batch) if isinstance(batch, Sequence) else [batch]
    if labelled and len(parts) < 2:
        raise ValueError("A batch has no targets. Let the dataset return (x, y), or a dict.")
    y = parts.pop() if labelled or (len(parts) > 1 and _takes(module, *parts[:-1])) else None
    x = parts[0] if len(parts) == 1 else parts
    return tuple(x) if isinstance(x, list) else x, y


def arguments(module: nn.Module, x: Inputs) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Spread several inputs over the module's arguments if it has those, or pass them as one."""
    if isinstance(x, Mapping):
        if _takes(module, **x):
            return (), dict(x)
        return tuple(x.values()) if len(x) == 1 else (x,), {}
    return x if isinstance(x, tuple) and _takes(module, *x) else (x,), {}


def _takes(module: nn.Module, /, *args: Any, **kwargs: Any) -> bool:
    try:
        inspect.signature(module.forward).bind(*args, **kwargs)
    except TypeError:
        return False
    return True
