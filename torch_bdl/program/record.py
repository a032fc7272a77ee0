"""Record the tensor operations that depend on a function's input.

What does not depend on it is computed as usual and enters the record as a constant, so a function
may branch on its data. Writes in place become operations that return a new tensor.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.exact import COMPARISONS
from torch_bdl.program.exports import ExportWatch, enclosing_function, in_distribution, users_line
from torch_bdl.program.memory import Memory
from torch_bdl.program.nodes import Node, Recording, UntraceableError, is_random, leaves, map_leaves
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


class _Recorder(Memory, DispatchMode):
    def __init__(
        self,
        example: Tensor,
        random: bool,
        branching: bool,
        catches: bool = False,
        fail_at: int = -1,
    ) -> None:
        Memory.__init__(self)
        DispatchMode.__init__(self)
        self.random = random
        self.branching = branching
        self.catches = catches
        self.fail_at = fail_at
        self.factorisations = self.branches = 0
        self.obstacle = self.branch = ""  # the latter says where the function first branched
        self.black_box: Any = None  # the `Function` in which the obstacle was met
        self.guards: list[Node] = []
        self.source = self.input(example)

    def run(self, function: Any, example: Tensor, opaque: list[Any]) -> tuple[Tensor, ...]:
        # Without MKL-DNN a recurrent layer is made of operations that have batched forms.
        fused = torch.backends.mkldnn.enabled
        watch = ExportWatch(self, self._refuse, lambda: self.branches)
        try:
            torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
            with as_row_calls(opaque, self._row_call), watch, self:
                return function(example)
        finally:
            torch.backends.mkldnn.enabled = fused

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__
        if op._schema.is_mutable:
            self.snapshots.clear()
        varies = self.varies((args, kwargs)) or (self.random and is_random(op) and not self.paused)
        if varies:
            self.note_reads((args, kwargs))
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
        if name.endswith("_") and op._schema.is_mutable and not args[0].numel():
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
            twin = _out_of_place(op)
            uncast = twin(*args, **kwargs) if _may_cast(op, args) else None
            result = op(*args, **kwargs)
            node = self._add(twin, inputs, options, result if uncast is None else uncast)
            if node.dtype != result.dtype:
                node = self._add(aten._to_copy.default, (node,), {"dtype": result.dtype}, result)
            if torch.Tag.inplace_view in op.tags:
                self._bind(result, node)
            else:
                self._write(result, node, before)
            return result
        result = op(*args, **kwargs)
        if isinstance(result, Tensor):
            self._bind(result, node := self._add(op, inputs, options, result))
            node.support_check = node.name in COMPARISONS and in_distribution()
            if result.dtype in (torch.int32, torch.int64):
                self.expect_reads(result)  # A call may convert its sizes before it takes them.
        elif isinstance(result, list | tuple):
            self._add_parts(Node(op, inputs, options), result)
        elif result is not None:
            self._refuse()
        return result

    def _add_parts(self, whole: Node, parts: Sequence[Any]) -> None:
        self._append(whole)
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
        whole = Node(call, (node, *inputs), {"like": like}, conditions=tuple(self.guards))
        self._add_parts(whole, result[:-1])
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


def _may_cast(op: Any, args: Any) -> bool:
    """Whether an in-place operation may compute in another dtype than the one that it writes."""
    name = op.overloadpacket.__name__[:-1]
    if name in COMPARISONS or name.startswith("logical_"):
        return True
    dtypes = {leaf.dtype for leaf in leaves(args) if isinstance(leaf, Tensor)}
    return len(dtypes) > 1 and torch.Tag.pointwise in op.tags and not is_random(op)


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
