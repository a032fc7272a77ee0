"""The data structures of a recording, and helpers for nested arguments and memory layout."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bdl.program.origins import Origin


class UntraceableError(Exception):
    """One run of a function does not show what it does for every input."""


@dataclass(eq=False)
class Node:
    """One operation. Its arguments are nodes, constant tensors and plain Python values.

    Attributes:
        strides: The strides of its result, if they were recorded.
        conditions: Boolean nodes that are all true for the rows that reach this operation.
        backward: Whether it is part of a backward pass.
        support_check: Whether it is a comparison made by a distribution, or by this package.
        origin: The call in the function that it comes from, if that is known.
    """

    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    shape: tuple[int, ...] = ()
    dtype: torch.dtype | None = None  # None for a tuple of results
    strides: tuple[int, ...] | None = None
    conditions: tuple["Node", ...] = ()
    backward: bool = False
    support_check: bool = False
    origin: Origin | None = None

    def __post_init__(self) -> None:
        self.name: str = getattr(getattr(self.op, "overloadpacket", None), "__name__", "")
        self.inputs = [leaf for leaf in leaves((self.args, self.kwargs)) if isinstance(leaf, Node)]


class Recording(NamedTuple):
    """One run of a function, as a list of operations. `source` is the node of the input row."""

    source: Node
    nodes: list[Node]
    outputs: list[Node | Tensor]
    guards: list[Node]  # The function would have raised unless all of these are true.
    branch: str = ""  # The source line of the first branch, or "" if there was none.


CACHE_LINE = 64
_NESTS = (list, tuple, dict)


def leaves(tree: Any) -> list[Any]:
    """Flatten nested lists, tuples and dicts."""
    if not isinstance(tree, _NESTS):
        return [tree]
    found: list[Any] = []
    for branch in tree.values() if isinstance(tree, dict) else tree:
        if not isinstance(branch, _NESTS):
            found.append(branch)
        elif branch:
            found += leaves(branch)
    return found


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `function` to each item of nested lists, tuples and dicts. Lists become tuples."""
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


def laid_out(columns: Tensor, node: Node) -> Tensor:
    """Copy (*shape, rows) to (rows, *shape), giving each row the strides recorded for the node.

    Torch's kernels round differently in their vector loops and in the scalar loops that finish
    them. With a gap after each row, every element goes through the same loop as it would in a
    call for that row alone.
    """
    if not node.shape:
        return torch.stack((columns, columns), 1).select(1, 0)
    rows = columns.movedim(-1, 0)
    if node.strides is None or not rows.numel():
        return rows.contiguous()
    span = 2 + sum((n - 1) * stride for n, stride in zip(node.shape, node.strides, strict=True))
    if span > 2:  # A matrix product also depends on where in a cache line a row starts.
        span += -span % (CACHE_LINE // rows.element_size())
    result = rows.new_empty_strided(rows.shape, (span, *node.strides))
    target = compact(result)
    target.copy_(rows[tuple(map(slice, target.shape))])
    return result


@cache
def is_random(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(op, "tags", ())
