"""What a record of tensor operations is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor


class UntraceableError(Exception):
    """One run of a function does not show what it does for every input."""


@dataclass(eq=False)
class Node:
    """One operation. Its arguments are nodes, constant tensors and plain Python values."""

    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    shape: tuple[int, ...] = ()
    dtype: torch.dtype | None = None  # None for a tuple of results


class Recording(NamedTuple):
    source: Node
    nodes: list[Node]
    outputs: list[Node | Tensor]
    guards: list[Node]  # The function would have raised unless all of these are true.
    branch: str = ""  # Where it first branched, if it did.


_NESTS = (list, tuple, dict)


def leaves(tree: Any) -> list[Any]:
    if not isinstance(tree, _NESTS):
        return [tree]
    found = []
    for branch in tree.values() if isinstance(tree, dict) else tree:
        found += leaves(branch) if isinstance(branch, _NESTS) else [branch]
    return found


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    if not isinstance(tree, _NESTS):
        return function(tree)
    if isinstance(tree, dict):
        return {key: map_leaves(function, branch) for key, branch in tree.items()}
    return tuple([map_leaves(function, b) if isinstance(b, _NESTS) else function(b) for b in tree])


def compact(tensor: Tensor) -> Tensor:
    """Undo `expand`: shrink to length 1 each axis that only repeats."""
    for axis, stride in enumerate(tensor.stride()):
        if stride == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


def is_random(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(op, "tags", ())
