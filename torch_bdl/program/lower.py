"""Rewrite the record of one row as steps over many rows, one rule for each kind of operation.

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
from torch_bdl.program.nodes import Node, Recording, compact, is_random, leaves, map_leaves
from torch_bdl.program.opaque import RowCall
from torch_bdl.program.private import has_batching_rule
from torch_bdl.program.program import OPAQUE_EFFORT, Step

Rule = Callable[..., Value | None]
"""(lowering, node, *the operation's arguments) -> its value, or None if the rule does not fit."""

AnyRule = TypeVar("AnyRule", bound=Rule)

RULES: dict[str, Rule] = {}
aten = torch.ops.aten
_EXTREMES = {aten.max.dim: aten.amax.default, aten.min.dim: aten.amin.default}
# Operations with no rule are mostly factorisations and solves: about this dear for each input.
VMAP_EFFORT = 20
# A call of an operator for one row.
LOOP_EFFORT = 20_000


def lower(recording: Recording, device: torch.device) -> tuple[list[Step], list[Step]]:
    """Return the steps and the outputs of a program. Rows that fail a guard give NaN."""
    guards = [guard for guard in recording.guards if not _only_excludes_nan(guard)]
    needed = {node for node in (*recording.outputs, *guards) if isinstance(node, Node)}
    for node in reversed(recording.nodes):
        if node in needed:
            needed.update(n for n in leaves((node.args, node.kwargs)) if isinstance(n, Node))
    low = Lowering(recording.source, device)
    for node in recording.nodes:
        if node in needed:
            low.values[node] = low.apply(node)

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
    """Whether a guard is x == x. A NaN shows in the result without it."""
    return guard.op is aten.eq.Tensor and guard.args[0] is guard.args[1]


class Lowering(Algebra):
    """The algebra, and the value of each recorded node so far."""

    def __init__(self, source: Node, device: torch.device) -> None:
        super().__init__(source.shape, source.dtype, device)
        self.values: dict[Node, Value] = {source: self.steps[0]}
        # (x, logsumexp(x)) -> the numerator and denominator of softmax(x)
        self.softmaxes: dict[tuple[Value, ...], tuple[Value, Value]] = {}
        self.vmapped: set[Node] = set()
        self._compacted: dict[int, Tensor] = {}

    def apply(self, node: Node) -> Value:
        result = None
        if node.op is getitem:
            return _part(self, node, *node.args)
        if isinstance(node.op, RowCall):
            return _row_call(self, node)
        if not is_random(node.op):
            rule = RULES.get(node.op.overloadpacket.__name__)
            if rule is not None:
                result = rule(self, node, *node.args, **node.kwargs)
            if result is None and torch.Tag.pointwise in node.op.tags and node.dtype:
                result = pointwise(self, node, *node.args, **node.kwargs)
        return _vmap(self, node) if result is None else result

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

    def whole(self, item: Node | Tensor, dtype: Any = None) -> Step:
        """Return the value of an argument, expanded to its shape in the model."""
        return self.full(self.value(item, dtype), tuple(item.shape))

    def constant(self, item: Any) -> Any:
        return item.to(self.device) if isinstance(item, Tensor) else item

    def like(self, node: Node, function: Any, *args: Any, **kwargs: Any) -> Step:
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


def _vmap(low: Lowering, node: Node) -> Step:
    random = is_random(node.op)
    varying = (Node, Tensor) if random else Node
    inputs = [leaf for leaf in leaves((node.args, node.kwargs)) if isinstance(leaf, varying)]
    slot = object()
    template = map_leaves(
        lambda leaf: slot if isinstance(leaf, varying) else low.constant(leaf),
        (node.args, {k: low.device if k == "device" else v for k, v in node.kwargs.items()}),
    )

    def one_row(_: Tensor, *tensors: Tensor) -> Any:
        supply = iter(tensors)
        args, kwargs = map_leaves(lambda leaf: next(supply) if leaf is slot else leaf, template)
        if node.op._schema.is_mutable:
            args = (args[0].clone(memory_format=torch.contiguous_format), *args[1:])
        result = node.op(*args, **kwargs)
        if isinstance(result, Tensor):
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

    def function(*tensors: Tensor) -> Any:
        # Not out_dims=-1: torch reads out of bounds there if a result is an unbatched scalar.
        results = batched(*(tensor.movedim(-1, 0).contiguous() for tensor in tensors))
        return map_leaves(lambda part: part.movedim(0, -1), results)

    # A blank tells vmap the number of rows when the operation has no tensor argument.
    result = low.like(
        node, function, low.full(low.value(0, torch.bool), ()), *map(low.whole, inputs)
    )
    result.effort = VMAP_EFFORT * sum(math.prod(tensor.shape) for tensor in inputs)
    result.effort += 0 if fast else LOOP_EFFORT
    low.vmapped.add(node)
    # vmap leaves the rows outermost in memory, which would slow down every step that follows.
    return low.like(node, Tensor.contiguous, result) if node.dtype else result


def _row_call(low: Lowering, node: Node) -> Step:
    """Its result is the outputs, and last a list of what each row left for a later call."""
    earlier, *args = node.args
    inputs = [leaf for leaf in leaves(args) if isinstance(leaf, Node)]

    def one_row(graph: Any, tensors: list[Tensor]) -> Sequence[Any]:
        # Code that was never meant to see a NaN may hang on one.
        if (earlier and graph is None) or not all(tensor.isfinite().all() for tensor in tensors):
            like = node.kwargs["like"]
            return *(torch.full(s, math.nan, device=low.device).to(kind) for s, kind in like), None
        supply = iter(tensors)
        given = map_leaves(lambda leaf: next(supply) if isinstance(leaf, Node) else leaf, args)
        return node.op.function(graph, *given)

    def function(blank: Tensor, last: Any, *tensors: Tensor) -> Any:
        with torch.inference_mode(False):
            results = [
                one_row(last and last[-1][row], [tensor[..., row].clone() for tensor in tensors])
                for row in range(len(blank))
            ]
        *outputs, graphs = zip(*results, strict=True)
        pairs = zip(outputs, node.kwargs["like"], strict=True)
        return *(torch.stack(output, -1).to(kind) for output, (_, kind) in pairs), graphs

    blank = low.full(low.value(0, torch.bool), ())
    step = low.like(node, function, blank, earlier and low.values[earlier], *map(low.whole, inputs))
    step.effort = OPAQUE_EFFORT
    return step


def _part(low: Lowering, node: Node, whole: Node, index: int) -> Value:
    if low.values[whole].dtype:  # Its rule kept the one part that is of use.
        return low.values[whole]
    if (
        whole.op in _EXTREMES and index == 0 and not whole.kwargs
    ):  # whose positions are seldom wanted
        return RULES["amax"](low, replace(node, op=_EXTREMES[whole.op]), *whole.args)  # type: ignore[return-value]
    part = low.like(node, getitem, low.values[whole], index)
    return low.like(node, Tensor.contiguous, part) if whole in low.vmapped else part


def pointwise(low: Lowering, node: Node, *args: Any, **kwargs: Any) -> Value | None:
    if any(isinstance(leaf, Node | Tensor) for leaf in leaves(kwargs)):
        return None
    values = [low.value(arg) for arg in args]
    if is_floating(node):
        # With an axis for the rows, a scalar would otherwise promote the others to its dtype.
        values = [
            low.cast(v, node.dtype) if isinstance(v, Value) and v.dtype.is_floating_point else v
            for v in values
        ]
    function = node.op
    if all(isinstance(v, Value) for v in values) and not kwargs:
        # torch's own function is quicker to call than the operator.
        function = getattr(torch._C._VariableFunctions, node.op.overloadpacket.__name__, node.op)
    if function in (torch.add, torch.mul, torch.div):
        function = node.op  # Those steps are left to the algebra, which assumes floating point.
    return low.pointwise(function, values, node.dtype, **kwargs)
