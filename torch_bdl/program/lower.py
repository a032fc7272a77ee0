"""Lower a recording for one row to steps for many rows, with a rule for each kind of operation.

An operation with no rule goes through `torch.vmap`, or else a loop, which are right but slower.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import getitem
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_bdl.program.algebra import Algebra, Value, size
from torch_bdl.program.exact import COMPARISONS, Exactness, ancestors, find_exact
from torch_bdl.program.nodes import (
    Node,
    Recording,
    compact,
    is_random,
    laid_out,
    leaves,
    map_leaves,
)
from torch_bdl.program.opaque import RowCall
from torch_bdl.program.private import function_of, has_batching_rule, is_mutating
from torch_bdl.program.program import OPAQUE_EFFORT, Call

Rule = Callable[..., Value | None]
"""(lowering, node, *the operation's arguments) -> its value, or None if the rule does not fit."""

AnyRule = TypeVar("AnyRule", bound=Rule)

RULES: dict[str, Rule] = {}
EXACT = "exact"
"""The key in `RULES` of the rule that is tried first for a node that must be exact."""
CHOLESKY_STATUS = "status"
"""The key of the rule that gives a factorisation's status from its factor."""

aten = torch.ops.aten
# These have a rule, but raise on some integers: an index out of range, or a divisor of 0.
_INDEXED = {"gather", "scatter", "scatter_add"}
_DIVISIONS = {"div", "floor_divide", "remainder", "fmod"}
_EXTREMES = {aten.max.dim: aten.amax.default, aten.min.dim: aten.amin.default}
# The cost of an operation with no rule, per input element, in elementwise operations. Most such
# operations are factorisations and solves.
VMAP_EFFORT = 20
# The cost of calling an operator once for one row, in the same units.
LOOP_EFFORT = 20_000


def lower(recording: Recording, device: torch.device) -> tuple[list[Call], list[Call]]:
    """Return the steps and the outputs of a program. Rows that fail a guard give NaN."""
    guards = [guard for guard in recording.guards if not _only_excludes_nan(guard)]
    needed = ancestors(recording, (*recording.outputs, *guards))
    low = Lowering(recording.source, device, find_exact(recording))
    for node in recording.nodes:
        if node in needed:
            done = len(low.steps)
            low.values[node] = low.apply(node)
            for step in low.steps[done:]:
                step.origin = node.origin

    outputs = [low.value(output) for output in recording.outputs]
    for guard in guards:
        holds = low.value(guard)
        if holds.shape:
            holds = low.emit(torch.all, (holds, tuple(range(len(holds.shape)))), (), torch.bool)
        if outputs[0].dtype.is_floating_point:
            outputs[0] = low.pointwise(torch.where, (holds, outputs[0], math.nan), outputs[0].dtype)
    full = [low.full(v, tuple(n.shape)) for v, n in zip(outputs, recording.outputs, strict=True)]
    return low.steps, full


def _only_excludes_nan(guard: Node) -> bool:
    """Whether a guard is x == x. It can be dropped, since a NaN reaches the result anyway."""
    return guard.op is aten.eq.Tensor and guard.args[0] is guard.args[1]


class Lowering(Algebra):
    """The state of lowering: the steps so far, and the value of each node already lowered."""

    def __init__(self, source: Node, device: torch.device, exactness: Exactness) -> None:
        super().__init__(source.shape, source.dtype, device)
        self.exact, self.discrete = exactness
        self.values: dict[Node, Value] = {source: self.steps[0]}
        # (x, logsumexp(x)) -> the numerator and denominator of softmax(x)
        self.softmaxes: dict[tuple[Value, ...], tuple[Value, Value]] = {}
        self.vmapped: set[Node] = set()
        self._compacted: dict[int, Tensor] = {}

    def apply(self, node: Node) -> Value:
        """Lower one node by the first rule that fits it, or else by `torch.vmap`."""
        result = None
        if node.op is getitem:
            return _part(self, node, *node.args)
        if isinstance(node.op, RowCall):
            return _row_call(self, node)
        if not is_random(node.op) and not (node.conditions and _may_raise(node)):
            if node in self.exact:
                result = RULES[EXACT](self, node)
            if result is None and (rule := RULES.get(node.name)):
                result = rule(self, node, *node.args, **node.kwargs)
            if result is None and torch.Tag.pointwise in node.op.tags and node.dtype:
                result = pointwise(self, node, *node.args, **node.kwargs)
        return by_vmap(self, node) if result is None else result

    def value(self, item: Any, dtype: Any = None) -> Any:
        """Return the value of an argument. With `dtype`, a number becomes a constant too."""
        if isinstance(item, Node):
            item = self.values[item]
        elif isinstance(item, Tensor):
            if id(item) not in self._compacted:
                self._compacted[id(item)] = compact(item).to(self.device)
            item = self._compacted[id(item)]
        elif dtype is not None:
            item = torch.tensor(item, dtype=dtype, device=self.device)
        return item if dtype is None else self.cast(item, dtype)

    def whole(self, item: Node | Tensor, dtype: Any = None) -> Call:
        """Return the value of an argument, expanded to its shape in the model."""
        return self.full(self.value(item, dtype), tuple(item.shape))

    def reached(self, node: Node) -> Call:
        """Return, for each row, whether the function reaches this node."""
        flags = self.value(1, torch.bool)
        for index, condition in enumerate(node.conditions):
            holds = self.reduce(
                torch.all, self.value(condition), condition.shape, range(len(condition.shape))
            )
            holds = self.reshape(holds, ())
            flags = (
                self.pointwise(torch.logical_and, (flags, holds), torch.bool) if index else holds
            )
        return self.full(flags, ())

    def constant(self, item: Any) -> Any:
        return item.to(self.device) if isinstance(item, Tensor) else item

    def like(self, node: Node, function: Any, *args: Any, **kwargs: Any) -> Call:
        """Emit a step with the node's shape and dtype."""
        return self.emit(function, args, node.shape, node.dtype, **kwargs)

    def regroup(self, value: Value, old: tuple[int, ...], new: tuple[int, ...]) -> Value:
        """Reshape a value from one shape in the model to another."""
        if [n for n in old if n != 1] != [n for n in new if n != 1]:
            if size(value) == 1:
                return self.reshape(value, ())
            whole = value if size(value) == math.prod(old) else self.full(value, old)
            return self.reshape(whole, new)
        padded = (1,) * (len(old) - len(value.shape)) + tuple(value.shape)
        lengths = (own for own, n in zip(padded, old, strict=True) if n != 1)
        shape = [1 if n == 1 else next(lengths) for n in new]
        while shape and shape[0] == 1:
            del shape[0]
        return self.reshape(value, tuple(shape))


def rule(*names: str) -> Callable[[AnyRule], AnyRule]:
    """Register a rule for the operators of these names."""

    def register(function: AnyRule) -> AnyRule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def is_floating(node: Node) -> bool:
    return node.dtype is not None and node.dtype.is_floating_point


def _may_raise(node: Node) -> bool:
    if node.name in _INDEXED:
        return isinstance(node.args[2], Node)
    return node.name in _DIVISIONS and not is_floating(node) and isinstance(node.args[1], Node)


def by_vmap(
    low: Lowering, node: Node, exact: bool = False, may_batch: Callable[..., bool] | None = None
) -> Call:
    """Return the step that calls the node's own operator, on the rows that reach it.

    Args:
        exact: Whether to lay out each row as it was recorded, which decides torch's rounding.
        may_batch: Given the inputs, whether one batched call is allowed. By default it is.
    """
    random = is_random(node.op)
    varying = (Node, Tensor) if random else Node
    inputs: list[Any] = [x for x in leaves((node.args, node.kwargs)) if isinstance(x, varying)]
    slot = object()
    template = map_leaves(
        lambda leaf: slot if isinstance(leaf, varying) else low.constant(leaf),
        (node.args, {k: low.device if k == "device" else v for k, v in node.kwargs.items()}),
    )

    def one_row(_: Tensor, *tensors: Tensor) -> Any:
        supply = iter(tensors)
        args, kwargs = map_leaves(lambda leaf: next(supply) if leaf is slot else leaf, template)
        if is_mutating(node.op):
            args = (args[0].clone(memory_format=torch.contiguous_format), *args[1:])
        result = node.op(*args, **kwargs)
        if isinstance(result, Tensor):
            _check_shape(node, result.shape, node.shape)
            return result
        return tuple(torch.zeros(()) if part is None else part for part in result)

    def looped(*tensors: Tensor) -> Any:
        results = [one_row(*row) for row in zip(*tensors, strict=True)]
        return (
            torch.stack(results)
            if node.dtype
            else tuple(map(torch.stack, zip(*results, strict=True)))
        )

    fast = random or has_batching_rule(node.op)
    batched = torch.vmap(one_row, randomness="different") if fast else looped

    def function(reached: Tensor, *tensors: Tensor) -> Any:
        if node.conditions and not reached.all():
            if not reached.any():
                return _zeros(node, reached) if node.dtype else None
            # Rows that do not reach the node get the inputs of one that does, so that they cannot
            # raise. Their results are not used.
            first = reached.to(torch.uint8).argmax(0, keepdim=True)
            tensors = tuple(t.where(reached, t.index_select(-1, first)) for t in tensors)
        if exact:
            rows = [laid_out(*pair) for pair in zip(tensors, inputs, strict=True)]
        else:
            rows = [tensor.movedim(-1, 0).contiguous() for tensor in tensors]
        call = batched if may_batch is None or may_batch(*tensors) else looped
        # The flags tell vmap the number of rows when the operation has no tensor argument.
        # Not out_dims=-1: torch reads out of bounds there if a result is an unbatched scalar.
        return map_leaves(lambda part: part.movedim(0, -1), call(reached, *rows))

    result = low.like(node, function, low.reached(node), *map(low.whole, inputs))
    result.effort = VMAP_EFFORT * sum(math.prod(tensor.shape) for tensor in inputs)
    result.effort += 0 if fast else LOOP_EFFORT
    low.vmapped.add(node)
    # vmap leaves the rows outermost in memory, which would slow down every step that follows.
    return low.like(node, Tensor.contiguous, result) if node.dtype else result


def _check_shape(node: Node, found: tuple[int, ...], recorded: tuple[int, ...]) -> None:
    if found != recorded:
        raise RuntimeError(f"The shape that {node.op} gives depends on a latent value.")


def _zeros(node: Node, reached: Tensor) -> Tensor:
    return reached.new_zeros((*node.shape, len(reached)), dtype=node.dtype)


def _row_call(low: Lowering, node: Node) -> Call:
    """Return a step that calls a custom `Function`, forward or backward, once for each row.

    Its result is the outputs, followed by each row's autograd graph for the backward call.
    """
    earlier, *args = node.args
    inputs = [leaf for leaf in leaves(args) if isinstance(leaf, Node)]

    def one_row(reached: bool, graph: Any, tensors: list[Tensor]) -> Sequence[Any]:
        skipped = not reached or (earlier and graph is None)
        # Code that was never meant to see a NaN may hang on one.
        if skipped or not all(tensor.isfinite().all() for tensor in tensors):
            like = node.kwargs["like"]
            return *(torch.full(s, math.nan, device=low.device).to(kind) for s, kind in like), None
        supply = iter(tensors)
        given = map_leaves(lambda leaf: next(supply) if isinstance(leaf, Node) else leaf, args)
        return node.op.function(graph, *given)

    def function(reached: Tensor, last: Any, *tensors: Tensor) -> Any:
        with torch.inference_mode(False):
            results = [
                one_row(
                    flag, last and last[-1][row], [tensor[..., row].clone() for tensor in tensors]
                )
                for row, flag in enumerate(reached.tolist())
            ]
        *outputs, graphs = zip(*results, strict=True)
        pairs = zip(outputs, node.kwargs["like"], strict=True)
        return *(torch.stack(output, -1).to(kind) for output, (_, kind) in pairs), graphs

    last = earlier and low.values[earlier]
    step = low.like(node, function, low.reached(node), last, *map(low.whole, inputs))
    step.effort, step.calls_users_code = OPAQUE_EFFORT, True
    return step


def _part(low: Lowering, node: Node, whole: Node, index: int) -> Value:
    """Lower `whole[index]`, for an operation that returns a tuple."""
    if low.values[whole].dtype:  # Its rule returned only the one tensor that is needed.
        if whole.name == "linalg_cholesky_ex" and index == 1:
            return RULES[CHOLESKY_STATUS](low, node, low.values[whole])  # type: ignore[return-value]
        return low.values[whole]
    # Take the values of max and min from amax and amin, since the indices are seldom needed.
    if whole.op in _EXTREMES and index == 0 and not whole.kwargs:
        return RULES["amax"](low, replace(node, op=_EXTREMES[whole.op]), *whole.args)  # type: ignore[return-value]
    if whole not in low.vmapped:
        return low.like(node, getitem, low.values[whole], index)

    def part(parts: Any, reached: Tensor) -> Tensor:
        if parts is None:
            return _zeros(node, reached)
        _check_shape(whole, parts[index].shape[:-1], node.shape)
        return parts[index].contiguous()

    return low.like(node, part, low.values[whole], low.reached(whole))


def _is_integer(dtype: torch.dtype) -> bool:
    return not (dtype.is_floating_point or dtype.is_complex or dtype == torch.bool)


def _stand_in(item: Any) -> Any:
    """Return a placeholder that torch's type promotion treats like `item`."""
    if not isinstance(item, Node):
        return item
    return torch.empty((1,) if item.shape else (), dtype=item.dtype, device="cpu")


def pointwise(low: Lowering, node: Node, *args: Any, **kwargs: Any) -> Value | None:
    """The default rule for an elementwise operation. It keeps torch's type promotion."""
    if any(isinstance(leaf, Node | Tensor) for leaf in leaves(kwargs)):
        return None
    values = [low.value(arg) for arg in args]
    if node.name in COMPARISONS or (len(args) == 2 and node.dtype and _is_integer(node.dtype)):
        # Type promotion gives 0-dim tensors a lower priority, but no step is 0-dim: it has rows.
        common = torch.result_type(*map(_stand_in, args))
        values = [low.cast(v, common) if isinstance(v, Value) else v for v in values]
    elif is_floating(node):
        # With an axis for the rows, a scalar would otherwise promote the others to its dtype.
        values = [
            low.cast(v, node.dtype) if isinstance(v, Value) and v.dtype.is_floating_point else v
            for v in values
        ]
    function = node.op
    if all(isinstance(v, Value) for v in values) and not kwargs:
        # torch's own function is quicker to call than the operator.
        function = function_of(node.op)
    if function in (torch.add, torch.mul, torch.div):
        function = node.op  # `Algebra` rewrites steps with those functions, and assumes floats.
    return low.pointwise(function, values, node.dtype, **kwargs)
