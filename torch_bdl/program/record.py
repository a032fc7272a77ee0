"""Record the tensor operations that depend on a function's input.

What does not depend on it is computed as usual and enters the record as a constant, so a function
may branch on its data. Writes in place become operations that return a new tensor.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torch_bdl.program.exports import ExportWatch

aten = torch.ops.aten

# These read their argument's shape and dtype, not its values.
_SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "is_same_size"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
}
# A `try` round a factorisation is a branch too. This many are made to fail, to see if it is caught.
MAX_TRIALS = 8
_BRANCH = "it turns a latent value into a Python number, as an `if`, .item() or .numpy() does"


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


def leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, list | tuple | dict):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from leaves(branch)
    else:
        yield tree


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: map_leaves(function, branch) for key, branch in tree.items()}
    if isinstance(tree, list | tuple):
        return tuple(map_leaves(function, branch) for branch in tree)
    return function(tree)


def compact(tensor: Tensor) -> Tensor:
    """Undo `expand`: shrink to length 1 each axis that only repeats."""
    for axis, stride in enumerate(tensor.stride()):
        if stride == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


def is_random(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(op, "tags", ())


def record(
    function: Callable[[Tensor], tuple[Tensor, ...]], example: Tensor, random: bool
) -> tuple[Recording, tuple[Tensor, ...]]:
    """Run `function(example)`. With `random`, its random numbers count as input too."""
    example = example.detach().clone()
    recorder = _Recorder(example, random)
    watch = ExportWatch(recorder.varies)
    try:
        with watch, recorder:
            outputs = function(example)
    except Exception as error:
        raise UntraceableError(recorder.obstacle or f"tracing it raised {error!r}") from error
    if watch.exported or recorder.obstacle:
        raise UntraceableError(_BRANCH if watch.exported else recorder.obstacle)
    results = [recorder.read(output) for output in outputs]
    for index in range(min(recorder.factorisations, MAX_TRIALS)):
        with suppress(torch.linalg.LinAlgError), _Recorder(example, random, fail_at=index):
            function(example)
            raise UntraceableError("it catches the failure of a matrix factorisation")
    return Recording(recorder.source, recorder.nodes, results, recorder.guards), outputs


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else 0


def _geometry(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(tensor.shape), tensor.stride(), tensor.storage_offset()


def _memory_size(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _addresses(geometry: tuple[Any, ...], like: Tensor) -> Tensor:
    return torch.arange(_memory_size(like), device=like.device).as_strided(*geometry)


class _Recorder(TorchDispatchMode):
    """Follows blocks of memory, not tensor objects, so that every alias sees a write."""

    def __init__(self, example: Tensor, random: bool, fail_at: int = -1) -> None:
        super().__init__()
        self.fail_at = fail_at
        self.factorisations = 0
        self.random = random
        self.obstacle = ""
        self.nodes: list[Node] = []
        self.guards: list[Node] = []
        # Per block, the node of each view of it. The first view covers the whole block.
        self.views: dict[int, dict[tuple[Any, ...], Node]] = {}
        self.snapshots: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}
        self.alive: list[Tensor] = []  # Freed memory could be mistaken for a new block.
        self.source = Node(None, (), {}, tuple(example.shape), example.dtype)
        self._bind(example, self.source)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, which takes longer than most runs.

    def varies(self, tree: Any) -> bool:
        return any(isinstance(t, Tensor) and _memory(t) in self.views for t in leaves(tree))

    def read(self, item: Any) -> Any:
        """Return the node of a varying tensor, or a snapshot of a constant one."""
        if not isinstance(item, Tensor):
            return item
        views = self.views.get(_memory(item))
        if views is None:
            if item.layout != torch.strided:
                return item.detach()
            key = _memory(item), _geometry(item), item.dtype
            if key not in self.snapshots:
                self.snapshots[key] = item, compact(item.detach()).clone().expand(item.shape)
            return self.snapshots[key][1]
        geometry = _geometry(item)
        if geometry not in views:
            arguments = self._flat(item), (_addresses(geometry, item),)
            views[geometry] = self._add(aten.index.Tensor, arguments, {}, item)
        return views[geometry]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__
        if op._schema.is_mutable:
            self.snapshots.clear()
        varies = self.varies((args, kwargs)) or (self.random and is_random(op))
        # A view by strides needs no node: `read` finds its elements by their addresses.
        if self.obstacle or not varies or name in _SHAPE_ONLY or op is aten.as_strided.default:
            return op(*args, **kwargs)
        if name == "_is_all_true":
            self.guards.append(self.read(args[0]))
            return torch.ones((), dtype=torch.bool)
        if name == "_linalg_check_errors":
            if self.factorisations == self.fail_at:
                raise torch.linalg.LinAlgError("A trial of what the function does on a failure.")
            self.factorisations += 1
            info = self.read(args[0])
            self.guards.append(self._add(aten.eq.Scalar, (info, 0), {}, args[0] == 0))
            return None
        self.obstacle = self._find_obstacle(op, args, kwargs)
        if self.obstacle:
            return op(*args, **kwargs)

        inputs, options = map_leaves(self.read, args), map_leaves(self.read, kwargs)
        if op._schema.is_mutable:
            before = None if self.varies(args[0]) else self._flat(args[0])
            result = op(*args, **kwargs)
            node = self._add(_out_of_place(op), inputs, options, result)
            if torch.Tag.inplace_view in op.tags:
                self._bind(result, node)
            else:
                self._write(result, node, before)
            return result
        result = op(*args, **kwargs)
        if isinstance(result, Tensor):
            self._bind(result, self._add(op, inputs, options, result))
        elif isinstance(result, list | tuple):
            whole = Node(op, inputs, options)
            self.nodes.append(whole)
            for index, part in enumerate(result):
                if part is not None:
                    self._bind(part, self._add(getitem, (whole, index), {}, part))
        elif result is not None:
            self.obstacle = _BRANCH
        return result

    def _find_obstacle(self, op: Any, args: Any, kwargs: Any) -> str:
        if op is aten.index.Tensor:
            dynamic = any(self.varies(i) and i.dtype == torch.bool for i in args[1])
        else:
            dynamic = torch.Tag.dynamic_output_shape in op.tags
        if dynamic:
            return "the shape of one of its tensors depends on a latent value"
        if op.overloadpacket in (
            aten.set_,
            aten.as_strided_,
            aten.resize_,
            aten.as_strided_scatter,
            aten.as_strided_copy,
        ):
            return f"it calls {op}, which depends on the layout of memory"
        if op._schema.is_mutable and _out_of_place(op) is None:
            return f"it writes in place with {op}"
        return ""

    def _add(self, op: Any, args: Any, kwargs: Any, result: Tensor) -> Node:
        self.nodes.append(Node(op, args, kwargs, tuple(result.shape), result.dtype))
        return self.nodes[-1]

    def _bind(self, tensor: Tensor, node: Node) -> None:
        if tensor.layout != torch.strided:
            self.obstacle = "it builds a sparse tensor from a latent value"
            return
        self.alive.append(tensor)
        known = self.views.setdefault(_memory(tensor), {}).setdefault(_geometry(tensor), node)
        if known.dtype != tensor.dtype or tensor.is_conj() or tensor.is_neg():
            self.obstacle = "it reinterprets a latent value's memory, as .conj() does"

    def _flat(self, tensor: Tensor) -> Node | Tensor:
        """Return the whole block of memory behind a tensor, as a vector."""
        block = tensor.detach().as_strided((_memory_size(tensor),), (1,), 0)
        if not self.varies(tensor):
            return block.clone()
        geometry, node = next(iter(self.views[_memory(tensor)].items()))
        if geometry == _geometry(block):
            return node
        arguments = torch.zeros_like(block), (_addresses(geometry, tensor),), node
        return self._add(aten.index_put.default, arguments, {}, block)

    def _write(self, tensor: Tensor, node: Node, before: Node | Tensor | None) -> None:
        views = {}
        if tensor.numel() < _memory_size(tensor):
            block = tensor.detach().as_strided((_memory_size(tensor),), (1,), 0)
            old = self._flat(tensor) if before is None else before
            arguments = old, (_addresses(_geometry(tensor), tensor),), node
            views[_geometry(block)] = self._add(aten.index_put.default, arguments, {}, block)
        self.views[_memory(tensor)] = views
        self._bind(tensor, node)


def _out_of_place(op: Any) -> Any:
    """Return the twin of an in-place operation, or None. A random one stands for its twin."""
    name = op.overloadpacket.__name__
    if is_random(op):
        return op
    if name.startswith("__i"):
        name = f"__{name[3:]}_"
    twins = getattr(aten, name[:-1], None) if name.endswith("_") else None
    wanted = [(a.name, str(a.type)) for a in op._schema.arguments]
    for overload in twins.overloads() if twins else ():
        twin = getattr(twins, overload)
        if [(a.name, str(a.type)) for a in twin._schema.arguments] == wanted:
            return twin
    return None
