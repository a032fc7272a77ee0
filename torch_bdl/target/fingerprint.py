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
