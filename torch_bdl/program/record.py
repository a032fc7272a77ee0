"""Record the tensor operations that depend on a function's input.

Everything else is computed as usual and recorded as a constant, so a function may branch on its
data. In-place writes are recorded as operations that return a new tensor.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.changes import exclusive, undone_by
from torch_bdl.program.backward import backward_on_this_thread
from torch_bdl.program.exact import COMPARISONS
from torch_bdl.program.exports import ExportWatch, enclosing_function, in_distribution, users_line
from torch_bdl.program.memory import Memory
from torch_bdl.program.nodes import Node, Recording, UntraceableError, is_random, leaves, map_leaves
from torch_bdl.program.opaque import RowCall, as_row_calls
from torch_bdl.program.origins import locate
from torch_bdl.program.private import DispatchMode, arguments_of, is_mutating

aten = torch.ops.aten

# These read their argument's shape and dtype, not its values.
_SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "is_same_size"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
}
# A `try` around a matrix factorisation is a branch too. To detect one, up to this many
# factorisations are made to fail, one in each extra run.
MAX_FORCED_FAILURES = 8
# A function with more branches than this, such as an adaptive solver, seldom repeats a path.
MAX_BRANCHES = 100
_EXPORT = "it turns a latent value into a Python number, as .item() or .numpy() does"
_RECORDING = ContextVar("recording", default=False)


def is_recording() -> bool:
    """Whether this thread is running a function in order to record it."""
    return _RECORDING.get()


def record(
    function: Callable[[Tensor], tuple[Tensor, ...]],
    example: Tensor,
    random: bool,
    branching: bool = False,
) -> tuple[Recording, tuple[Tensor, ...]]:
    """Run `function(example)`, and return the recording and the outputs.

    With `random`, its random numbers count as input too. With `branching`, it may branch on
    varying booleans and integers. If it does, the recording has an extra last output: whether a
    row takes the same path as `example`.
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
    """Record a function with no branches or guards. Return its input nodes, nodes and outputs."""
    first, *others = examples = [example.detach().clone() for example in examples]
    recorder = _Recorder(first, random=True, branching=False)
    sources = [recorder.source, *map(recorder.input, others)]
    # Torch notes in a global flag that a dispatch mode is active.
    with exclusive(), backward_on_this_thread(), recorder:
        outputs = function(*examples)
    if recorder.obstacle or recorder.guards:
        raise UntraceableError(recorder.obstacle or "it checks its values")
    return sources, recorder.nodes, [recorder.read(output) for output in outputs]


def _catches_failure(function: Any, example: Tensor, done: "_Recorder", opaque: list[Any]) -> bool:
    """Whether the function catches a failed factorisation and still returns a result."""
    for index in range(min(done.factorisations, MAX_FORCED_FAILURES)):
        trial = _Recorder(example, done.random, done.branching, fail_at=index)
        with suppress(Exception):
            first = trial.run(function, example, opaque)[0]
            if not (first.is_floating_point() and first.isnan().all()):
                return True
    return False


class _Recorder(Memory, DispatchMode):
    """A dispatch mode that makes a node for each operation on a varying tensor.

    Args:
        catches: Whether the function catches failed factorisations, so that each is a branch.
        fail_at: The index of a factorisation that is forced to fail, or -1 for none.
    """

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
        self.obstacle = self.branch = ""  # `branch` is the source line of the first branch
        self.black_box: Any = None  # the autograd `Function` that contains the obstacle, if any
        self.guards: list[Node] = []
        self.source = self.input(example)

    def run(self, function: Any, example: Tensor, opaque: list[Any]) -> tuple[Tensor, ...]:
        # Without MKL-DNN a recurrent layer is made of operations that have batched forms.
        set_mkldnn = partial(setattr, torch.backends.mkldnn, "enabled")
        watch = ExportWatch(self, self._refuse, lambda: self.branches)
        with exclusive(), undone_by(partial(set_mkldnn, torch.backends.mkldnn.enabled)):
            set_mkldnn(False)
            restore = partial(_RECORDING.set, is_recording())
            with undone_by(restore), as_row_calls(opaque, self._row_call), watch, self:
                _RECORDING.set(True)
                with backward_on_this_thread():
                    return function(example)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__
        if is_mutating(op):
            self.snapshots.clear()
        varies = self.varies((args, kwargs)) or (self.random and is_random(op) and not self.paused)
        if varies:
            self.note_reads((args, kwargs))
        # `as_strided` needs no node: `read` finds the view's elements by their place in storage.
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
            self._record_branch(self.read(args[0]), args[0])
            return op(*args)
        if obstacle := self._find_obstacle(op, args, kwargs):
            self._refuse(obstacle)
            return op(*args, **kwargs)
        if name.endswith("_") and is_mutating(op) and not args[0].numel():
            return op(*args, **kwargs)
        try:
            return self._recorded(op, args, kwargs)
        except Exception as error:  # The function may catch it, yet other rows may not raise it.
            self._refuse(f"{op} raised {error!r}")
            raise

    def _recorded(self, op: Any, args: Any, kwargs: Any) -> Any:
        inputs, options = map_leaves(self.read, args), map_leaves(self.read, kwargs)
        if is_mutating(op):
            before = None if self.varies(args[0]) else self._flat(args[0])
            functional = _out_of_place(op)
            uncast = functional(*args, **kwargs) if _may_cast(op, args) else None
            result = op(*args, **kwargs)
            node = self._add(functional, inputs, options, result if uncast is None else uncast)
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
                self.expect_reads(result)  # A call may cast sizes, then read the copy directly.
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
            inputs = map_leaves(self._read_outside_dispatch, args)
        except Exception as error:
            self._refuse(f"a custom Function raised {error!r}")
            raise
        finally:
            self.paused = False
        like = tuple((tuple(part.shape), part.dtype) for part in result[:-1])
        whole = Node(call, (node, *inputs), {"like": like}, conditions=tuple(self.guards))
        whole.origin = node.origin if node else locate(call.kind)
        self._add_parts(whole, result[:-1])
        return result, (whole, result[-1])

    def _read_outside_dispatch(self, item: Any) -> Any:
        """Call `read` from outside the dispatcher, without recording its copy of a constant."""
        self.paused = not self.varies(item)
        try:
            return self.read(item)
        finally:
            self.paused = False

    def _check_factorisation(self, op: Any, info: Tensor, *args: Any, **kwargs: Any) -> None:
        self.factorisations += 1
        if self.factorisations == self.fail_at + 1:
            raise torch.linalg.LinAlgError("Forced by the tracer, to see if the model catches it.")
        succeeded = self._add(aten.eq.Scalar, (self.read(info), 0), {}, info == 0)
        if not self.catches:
            self.guards.append(succeeded)
            return
        whole = (info == 0).all()
        self._record_branch(self._add(aten.all.default, (succeeded,), {}, whole), whole)
        op(info, *args, **kwargs)

    def _record_branch(self, node: Node, value: Tensor) -> None:
        """Record a branch on one number. A row is on this path only if it gives the same number."""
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
        """Mark the function as untraceable. Only the first reason is kept."""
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
        if is_mutating(op) and _out_of_place(op) is None:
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
    """Return the out-of-place form of an in-place operation, or None. A random one is unchanged."""
    name = op.overloadpacket.__name__
    if is_random(op):
        return op
    if name.startswith("__i"):
        name = f"__{name[3:]}_"
    packet = getattr(aten, name[:-1], None) if name.endswith("_") else None
    wanted = [(a.name, str(a.type)) for a in arguments_of(op)]
    for overload in packet.overloads() if packet else ():
        functional = getattr(packet, overload)
        if [(a.name, str(a.type)) for a in arguments_of(functional)] == wanted:
            return functional
    return None
