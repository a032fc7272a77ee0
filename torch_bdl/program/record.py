"""Record the tensor operations that depend on a function's input.

What does not depend on it is computed as usual and enters the record as a constant, so a function
may branch on its data. Writes in place become operations that return a new tensor.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bdl.program.exports import ExportWatch, enclosing_function, users_line
from torch_bdl.program.opaque import RowCall, as_row_calls
from torch_bdl.program.private import DispatchMode

aten = torch.ops.aten

# These read their argument's shape and dtype, not its values.
_SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "is_same_size"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
}
# A `try` round a factorisation is a branch too. This many are made to fail, to see if it is caught.
MAX_TRIALS = 8
# A function that branches oftener, as an adaptive solver does, seldom takes one way twice.
MAX_BRANCHES = 100
_EXPORT = "it turns a latent value into a Python number, as .item() or .numpy() does"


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


def record(
    function: Callable[[Tensor], tuple[Tensor, ...]],
    example: Tensor,
    random: bool,
    branching: bool = False,
) -> tuple[Recording, tuple[Tensor, ...]]:
    """Run `function(example)`. With `random`, its random numbers count as input too.

    With `branching`, it may act on flags and whole numbers that vary. If it does, a last output
    says whether a row would have made it act as `example` did.
    """
    example, catches = example.detach().clone(), False
    opaque: list[Any] = []
    while True:
        recorder = _Recorder(example, random, branching, catches)
        try:
            outputs = recorder.run(function, example, opaque)
        except Exception as error:
            recorder.obstacle = recorder.obstacle or f"tracing it raised {error!r}"
        if recorder.black_box is not None and recorder.black_box not in opaque:
            opaque.append(recorder.black_box)
        elif recorder.obstacle:
            raise UntraceableError(recorder.obstacle)
        elif catches or not _catches_failure(function, example, recorder, opaque):
            break
        elif not (catches := branching):
            raise UntraceableError("it catches the failure of a matrix factorisation")
    results = [recorder.read(output) for output in outputs] + recorder.path
    recording = Recording(
        recorder.source, recorder.nodes, results, recorder.guards, recorder.branch
    )
    return recording, outputs


def record_calls(
    function: Callable[..., tuple[Tensor, ...]], examples: Sequence[Tensor]
) -> tuple[list[Node], list[Node], list[Node | Tensor]]:
    """Return the inputs, operations and outputs of a function that neither branches nor checks."""
    first, *others = examples = [example.detach().clone() for example in examples]
    recorder = _Recorder(first, random=True, branching=False)
    sources = [recorder.source, *map(recorder.input, others)]
    with recorder:
        outputs = function(*examples)
    if recorder.obstacle or recorder.guards:
        raise UntraceableError(recorder.obstacle or "it checks its values")
    return sources, recorder.nodes, [recorder.read(output) for output in outputs]


def _catches_failure(function: Any, example: Tensor, done: "_Recorder", opaque: list[Any]) -> bool:
    for index in range(min(done.factorisations, MAX_TRIALS)):
        trial = _Recorder(example, done.random, done.branching, fail_at=index)
        with suppress(Exception):
            first = trial.run(function, example, opaque)[0]
            if not (first.is_floating_point() and first.isnan().all()):
                return True
    return False


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else 0


def _geometry(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(tensor.shape), tensor.stride(), tensor.storage_offset()


def _memory_size(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _addresses(geometry: tuple[Any, ...], like: Tensor) -> Tensor:
    return torch.arange(_memory_size(like), device=like.device).as_strided(*geometry)


class _Recorder(DispatchMode):
    """Follows blocks of memory, not tensor objects, so that every alias sees a write."""

    def __init__(
        self,
        example: Tensor,
        random: bool,
        branching: bool,
        catches: bool = False,
        fail_at: int = -1,
    ) -> None:
        super().__init__()
        self.random, self.branching, self.catches, self.fail_at = (
            random,
            branching,
            catches,
            fail_at,
        )
        self.factorisations = self.branches = 0
        self.obstacle = self.branch = ""  # the latter says where the function first branched
        self.path: list[Node] = []  # if it did: whether a row takes the same way
        self.black_box: Any = None  # the `Function` in which the obstacle was met
        self.paused = False
        self.nodes: list[Node] = []
        self.guards: list[Node] = []
        # Per block, the node of each view of it. The first view covers the whole block.
        self.views: dict[int, dict[tuple[Any, ...], Node]] = {}
        self.snapshots: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}
        self.alive: list[Tensor] = []  # Freed memory could be mistaken for a new block.
        self.source = self.input(example)

    def input(self, example: Tensor) -> Node:
        self._bind(example, node := Node(None, (), {}, tuple(example.shape), example.dtype))
        return node

    def run(self, function: Any, example: Tensor, opaque: list[Any]) -> tuple[Tensor, ...]:
        # Without MKL-DNN a recurrent layer is made of operations that have batched forms.
        fused = torch.backends.mkldnn.enabled
        watch = ExportWatch(self.varies, self._refuse, lambda: self.branches)
        try:
            torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
            with as_row_calls(opaque, self._row_call), watch, self:
                return function(example)
        finally:
            torch.backends.mkldnn.enabled = fused

    def varies(self, tree: Any) -> bool:
        found = (isinstance(t, Tensor) and _memory(t) in self.views for t in leaves(tree))
        return not self.paused and any(found)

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
        varies = self.varies((args, kwargs)) or (self.random and is_random(op) and not self.paused)
        # A view by strides needs no node: `read` finds its elements by their addresses.
        if self.obstacle or not varies or name in _SHAPE_ONLY or op is aten.as_strided.default:
            return op(*args, **kwargs)
        if name == "_is_all_true" and not self.branching:
            self.guards.append(self.read(args[0]))
            return torch.ones((), dtype=torch.bool)
        if name == "_is_all_true":
            op = aten.all.default
        if name == "_linalg_check_errors":
            return self._check_factorisation(op, *args, **kwargs)
        if name == "_local_scalar_dense" and self.branching and not args[0].is_floating_point():
            self._follow(self.read(args[0]), args[0])
            return op(*args)
        if obstacle := self._find_obstacle(op, args, kwargs):
            self._refuse(obstacle)
            return op(*args, **kwargs)
        try:
            return self._recorded(op, args, kwargs)
        except Exception as error:  # which the function may catch, and other rows would not meet
            self._refuse(f"{op} raised {error!r}")
            raise

    def _recorded(self, op: Any, args: Any, kwargs: Any) -> Any:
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
            self._add_parts(Node(op, inputs, options), result)
        elif result is not None:
            self._refuse()
        return result

    def _add_parts(self, whole: Node, parts: Sequence[Any]) -> None:
        self.nodes.append(whole)
        for index, part in enumerate(parts):
            if part is not None:
                self._bind(part, self._add(getitem, (whole, index), {}, part))

    def _row_call(self, call: RowCall, args: tuple[Any, ...], earlier: Any) -> tuple[Any, Any]:
        node, graph = earlier or (None, None)
        self.paused = True
        try:
            result = call.function(graph, *args)
            self.paused = False
            inputs = map_leaves(self._read_unseen, args)
        except Exception as error:
            self._refuse(f"a custom Function raised {error!r}")
            raise
        finally:
            self.paused = False
        like = tuple((tuple(part.shape), part.dtype) for part in result[:-1])
        self._add_parts(whole := Node(call, (node, *inputs), {"like": like}), result[:-1])
        return result, (whole, result[-1])

    def _read_unseen(self, item: Any) -> Any:
        """As `read`, from outside the dispatcher, where its own operations would be recorded."""
        self.paused = not self.varies(item)
        try:
            return self.read(item)
        finally:
            self.paused = False

    def _check_factorisation(self, op: Any, info: Tensor, *args: Any, **kwargs: Any) -> None:
        self.factorisations += 1
        if self.factorisations == self.fail_at + 1:
            raise torch.linalg.LinAlgError("A trial of what the function does on a failure.")
        sound = self._add(aten.eq.Scalar, (self.read(info), 0), {}, info == 0)
        if not self.catches:
            self.guards.append(sound)
            return
        whole = (info == 0).all()
        self._follow(self._add(aten.all.default, (sound,), {}, whole), whole)
        op(info, *args, **kwargs)

    def _follow(self, node: Node, value: Tensor) -> None:
        """Note that the function goes on from a single number, which other rows must share."""
        self.branch, self.branches = self.branch or users_line() or " ", self.branches + 1
        if self.branches > MAX_BRANCHES:
            self._refuse("it branches on latent values too often")
        flag = value.new_ones((), dtype=torch.bool)
        equal = self._add(aten.eq.Scalar, (node, value.item()), {}, flag.expand(value.shape))
        same = self._add(aten.all.default, (equal,), {}, flag)
        self.path = [
            self._add(aten.logical_and.default, (*self.path, same), {}, flag) if self.path else same
        ]

    def _refuse(self, obstacle: str = _EXPORT) -> None:
        if not self.obstacle:
            self.obstacle, self.black_box = obstacle + users_line(), enclosing_function()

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
            self._refuse("it builds a sparse tensor from a latent value")
            return
        self.alive.append(tensor)
        known = self.views.setdefault(_memory(tensor), {}).setdefault(_geometry(tensor), node)
        if known.dtype != tensor.dtype or tensor.is_conj() or tensor.is_neg():
            self._refuse("it reinterprets a latent value's memory, as .conj() does")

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
