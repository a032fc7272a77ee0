"""A digest of a posterior's sites and data."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Separates the part of a fingerprint that releases 0.1 and 0.2 also store from the rest.
EXTENSION = ":"


def digest(*items: Any) -> str:
    """Hash nested tensors, arrays, numbers and strings. Other objects count by their type alone."""
    hasher = hashlib.sha256()
    for piece in _pieces(items):
        hasher.update(piece + b"\0")
    return hasher.hexdigest()


def snapshot(item: Any, copies: dict[int, tuple[Any, Any]] | None = None) -> Any:
    """Return a copy with the same digest, which later changes to `item` do not reach.

    Copying is much faster than hashing, and most runs never need the digest. `copies` has the
    objects seen so far with their copies, since a list may contain itself.
    """
    if isinstance(item, int | float | str):
        return item
    copies = {} if copies is None else copies
    if id(item) in copies:
        return copies[id(item)][1]
    copy: Any
    if isinstance(item, Tensor) and not torch.nn.parameter.is_lazy(item):
        copy = item.detach().clone()
    elif isinstance(item, np.ndarray) and not isinstance(item, np.memmap):  # which may be huge
        copy = item.copy()
    elif isinstance(item, Mapping):
        copies[id(item)] = item, (copy := {})
        copy.update((key, snapshot(value, copies)) for key, value in item.items())
    elif isinstance(item, list | tuple):
        copies[id(item)] = item, (copy := [])
        copy.extend(snapshot(part, copies) for part in item)
    else:
        return item
    copies[id(item)] = item, copy
    return copy


def _pieces(item: Any) -> Iterator[bytes]:
    if isinstance(item, Tensor):
        yield f"{item.dtype}{tuple(item.shape)}".encode()
        dense = item.detach().to_dense().cpu()
        yield (dense.double() if dense.is_floating_point() else dense).numpy().tobytes()
    elif isinstance(item, np.ndarray | np.generic):
        yield from _pieces(item.tolist())
    elif isinstance(item, Mapping):
        yield from _pieces(sorted(item.items(), key=lambda pair: str(pair[0])))
    elif isinstance(item, list | tuple):
        yield f"[{len(item)}]".encode()
        for part in item:
            yield from _pieces(part)
    elif item is None or isinstance(item, int | float | str | torch.dtype):
        yield repr(item).encode()
    else:
        yield type(item).__qualname__.encode()
