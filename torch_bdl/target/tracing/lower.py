"""Rewrite the record of one row as steps over many rows, one rule for each kind of operation.

An operation with no rule goes through `torch.vmap`, which is right but slower.
"""

import math
from collections.abc import Callable
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from torch_bdl.target.tracing.algebra import Algebra, Value, size
from torch_bdl.target.tracing.program import ROWS, Step
from torch_bdl.target.tracing.record import Node, Recording, compact, is_random, leaves, map_leaves

Rule = Callable[..., Value | None]
"""(lowering, node, *the operation's arguments) -> its value, or None if the rule does not fit."""

RULES: dict[str, Rule] = {}

# A product of two varying matrices, up to this many multiplications, is quicker elementwise.
SMALL_PRODUCT = 4096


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
    return guard.op is torch.ops.aten.eq.Tensor and guard.args[0] is guard.args[1]


class Lowering(Algebra):
    def __init__(self, source: Node, device: torch.device) -> None:
        super().__init__(source.shape, source.dtype, device)
        self.values: dict[Node, Value] = {source: self.steps[0]}
        self._compacted: dict[int, Tensor] = {}

    def apply(self, node: Node) -> Value:
        result = None
        if node.op is getitem:
            return _part(self, node, *node.args)
        if not is_random(node.op):
            rule = RULES.get(node.op.overloadpacket.__name__)
            if rule is not None:
                result = rule(self, node, *node.args, **node.kwargs)
            if result is None and torch.Tag.pointwise in node.op.tags and node.dtype:
                result = _pointwise(self, node, *node.args, **node.kwargs)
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


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _axes(dims: Any, rank: int) -> tuple[int, ...]:
    if isinstance(dims, int):
        dims = (dims,)
    return tuple(sorted(dim % rank for dim in dims)) if dims and rank else tuple(range(rank))


def _floating(node: Node) -> bool:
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
        return tuple(_.new_zeros(()) if part is None else part for part in result)

    function = torch.vmap(one_row, in_dims=-1, out_dims=-1, randomness="different")
    # The program's input tells vmap the number of rows when the operation has no tensor argument.
    return low.like(node, function, low.steps[0], *map(low.whole, inputs))


def _part(low: Lowering, node: Node, whole: Node, index: int) -> Step:
    return low.like(node, getitem, low.values[whole], index)


def _pointwise(low: Lowering, node: Node, *args: Any, **kwargs: Any) -> Value | None:
    if any(isinstance(leaf, Node | Tensor) for leaf in leaves(kwargs)):
        return None
    values = [low.value(arg) for arg in args]
    if _floating(node):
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


@rule("detach", "alias", "clone", "expand", "lift_fresh", "lift_fresh_copy", "_to_copy")
def _same_values(low: Lowering, node: Node, x: Node, *_: Any, **__: Any) -> Value:
    return low.value(x, node.dtype)


@rule("copy", "fill")
def _overwrite(low: Lowering, node: Node, _: Any, source: Any, *__: Any) -> Value:
    return low.value(source, node.dtype)


@rule("zero")
def _zero(low: Lowering, node: Node, _: Any) -> Value:
    return low.value(0, node.dtype)


@rule("view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze")
def _reshape(low: Lowering, node: Node, x: Node, *_: Any) -> Value | None:
    return low.regroup(low.value(x), x.shape, node.shape) if x.dtype == node.dtype else None


@rule("permute", "transpose", "t")
def _permute(low: Lowering, node: Node, x: Node, first: Any = 0, second: int = -1) -> Value:
    rank = len(x.shape)
    if rank < 2:
        return low.value(x)
    if isinstance(first, int):
        order = list(range(rank))
        order[first], order[second] = order[second], order[first]
    else:
        order = [axis % rank for axis in first]
    long = [axis for axis in order if x.shape[axis] != 1]
    if long == sorted(long):
        return low.regroup(low.value(x), x.shape, node.shape)
    value = low.ranked(low.value(x), rank)
    if isinstance(value, Tensor):
        return value.permute(order)
    shape = tuple(value.shape[axis] for axis in order)
    return low.emit(torch.permute, (value, (*order, rank)), shape, node.dtype)


@rule("add", "sub", "rsub")
def _add(low: Lowering, node: Node, a: Any, b: Any, alpha: float = 1) -> Value | None:
    if not _floating(node):
        return None
    name = node.op.overloadpacket.__name__
    a, b = (low.value(term, node.dtype) for term in ((b, a) if name == "rsub" else (a, b)))
    return low.add(a, low.scale(b, alpha if name == "add" else -alpha))


@rule("mul", "div")
def _product(low: Lowering, node: Node, a: Any, b: Any, rounding_mode: Any = None) -> Value | None:
    if not _floating(node) or rounding_mode:
        return None
    function = getattr(torch, node.op.overloadpacket.__name__)
    return low.product(function, low.value(a, node.dtype), low.value(b, node.dtype))


@rule("neg")
def _negate(low: Lowering, node: Node, x: Node) -> Value | None:
    return low.scale(low.value(x), -1) if _floating(node) else None


@rule("pow")
def _power(low: Lowering, node: Node, x: Any, exponent: Any) -> Value | None:
    if not _floating(node) or isinstance(exponent, Node | Tensor) or exponent not in (1, 2):
        return None
    value = low.value(x, node.dtype)
    return value if exponent == 1 else low.product(torch.mul, value, value)


@rule("where")
def _where(low: Lowering, node: Node, condition: Any, a: Any, b: Any) -> Value:
    condition, a, b = low.value(condition), low.value(a, node.dtype), low.value(b, node.dtype)
    if isinstance(condition, Tensor) and (condition.all() or not condition.any()):
        return a if condition.all() else b
    return low.pointwise(torch.where, (condition, a, b), node.dtype)


@rule("masked_fill")
def _masked_fill(low: Lowering, node: Node, x: Any, mask: Any, filler: Any) -> Value:
    return _where(low, node, mask, filler, x)


@rule("logical_and", "bitwise_and")
def _and(low: Lowering, node: Node, a: Any, b: Any) -> Value | None:
    for constant, other in ((a, b), (b, a)):
        if node.dtype == torch.bool and isinstance(constant, Tensor) and constant.all():
            return low.value(other, torch.bool)
    return None


@rule("sum", "mean")
def _sum(
    low: Lowering, node: Node, x: Node, dims: Any = None, keepdim: bool = False, **_: Any
) -> Value | None:
    if not _floating(node) or 0 in x.shape:
        return None
    axes = _axes(dims, len(x.shape))
    value = low.total(low.value(x, node.dtype), x.shape, axes)
    if node.op.overloadpacket.__name__ == "mean":
        value = low.scale(value, 1 / math.prod(x.shape[axis] for axis in axes))
    kept = tuple(1 if axis in axes else n for axis, n in enumerate(x.shape))
    return low.regroup(value, kept, node.shape)


@rule("all", "any", "amax", "amin", "logsumexp")
def _reduce(low: Lowering, node: Node, x: Node, dims: Any = None, keepdim: bool = False) -> Value:
    name = node.op.overloadpacket.__name__
    axes = _axes(dims, len(x.shape))
    value = low.whole(x) if name == "logsumexp" or 0 in x.shape else low.value(x)
    value = low.ranked(value, len(x.shape))
    if any(value.shape[axis] != 1 for axis in axes):
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(value.shape))
        if isinstance(value, Tensor):
            value = getattr(torch, name)(value, axes, True)
        else:
            value = low.emit(getattr(torch, name), (value, axes, True), shape, node.dtype)
    kept = tuple(1 if axis in axes else n for axis, n in enumerate(x.shape))
    return low.regroup(low.cast(value, node.dtype), kept, node.shape)


@rule(
    *("select", "slice", "unbind", "split", "split_with_sizes", "cumsum", "cumprod", "flip"),
    *("logcumsumexp", "max", "min", "argmax", "argmin", "prod", "sort", "diagonal"),
    *("_softmax", "_log_softmax", "_softmax_backward_data", "_log_softmax_backward_data"),
    *("select_backward", "slice_backward", "cat", "stack"),
)
def _along_axes(low: Lowering, node: Node, *args: Any, **kwargs: Any) -> Value | None:
    """An operation that ignores other axes, once its own are counted from the left."""
    schema = node.op._schema.arguments
    given = dict(zip((a.name for a in schema), args, strict=False)) | kwargs
    given |= {a.name: a.default_value for a in schema if a.name == "dim" and "dim" not in given}
    name = node.op.overloadpacket.__name__
    joins = name in ("cat", "stack")
    rank = len(node.shape if joins or "input_sizes" in given else args[0].shape)
    if not rank or given.get("dim", given.get("dims")) is None:
        return None
    if joins:
        parts = [low.whole(part, node.dtype) for part in args[0] if 0 not in part.shape]
        if len(parts) == 1 and name == "cat":
            return parts[0]
        return low.like(node, getattr(torch, name), parts, given["dim"] % rank) if parts else None
    for key, item in given.items():
        if key in ("dim", "dims"):
            given[key] = map_leaves(lambda axis: axis % rank, item)
        elif key == "input_sizes":
            given[key] = (*item, ROWS)
        elif isinstance(item, Node | Tensor):
            given[key] = low.whole(item)
    # The operator's first argument is called `self`, which its Python wrapper does not pass on.
    positional = [given.pop(a.name) for a in schema[: len(args)]]
    return low.like(node, node.op, *positional, **given)


@rule("index", "index_select")
def _index(low: Lowering, node: Node, x: Any, *where: Any) -> Value | None:
    if any(isinstance(leaf, Node) for leaf in leaves(where)):
        return None
    where = map_leaves(low.constant, where)
    if len(where) == 2:
        if not x.shape:
            return None
        return low.like(node, torch.index_select, low.whole(x), where[0] % len(x.shape), where[1])
    single = _single_index(where[0], x.shape)
    if single is None:
        return low.like(node, node.op, low.whole(x), where[0])
    axis, index = single
    shape = (*x.shape[:axis], len(index), *x.shape[axis + 1 :])
    picked = low.emit(torch.index_select, (low.whole(x), axis, index), shape, node.dtype)
    return low.reshape(picked, node.shape)


@rule("index_put", "_index_put_impl")
def _index_put(
    low: Lowering, node: Node, x: Any, indices: Any, source: Any, accumulate: bool = False, *_: Any
) -> Value | None:
    if any(isinstance(index, Node) for index in indices):
        mask = indices[0]
        if (
            len(indices) > 1
            or mask.dtype != torch.bool
            or accumulate
            or math.prod(source.shape) > 1
        ):
            return None
        shape = mask.shape + (1,) * (len(x.shape) - len(mask.shape))
        condition = low.regroup(low.value(mask), mask.shape, shape)
        filler = low.reshape(low.value(source, node.dtype), ())
        return low.pointwise(torch.where, (condition, filler, low.value(x)), node.dtype)
    indices = map_leaves(low.constant, indices)
    single = _single_index(indices, x.shape)
    if single is None or not accumulate:
        return low.like(
            node,
            torch.ops.aten.index_put.default,
            low.whole(x),
            indices,
            low.whole(source),
            accumulate,
        )
    axis, index = single
    before, after = tuple(x.shape[:axis]), tuple(x.shape[axis + 1 :])
    added = low.full(low.value(source), (*before, *indices[axis].shape, *after))
    added = low.reshape(added, (*before, len(index), *after))
    return low.like(node, torch.index_add, low.whole(x), axis, index, added)


def _single_index(indices: Any, shape: tuple[int, ...]) -> tuple[int, Tensor] | None:
    """If just one axis is indexed, by integers, return it and the integers as a vector."""
    used = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    if len(used) != 1 or used[0][1].dtype != torch.long:
        return None
    axis, index = used[0]
    return axis, index.reshape(-1) % shape[axis]


@rule("mm", "bmm", "mv", "dot")
def _matmul(low: Lowering, node: Node, a: Any, b: Any) -> Value | None:
    if not _floating(node) or 0 in (*a.shape, *b.shape):
        return None
    # As (..., m, k) times (..., k, n).
    left = tuple(a.shape) if len(a.shape) > 1 else (1, *a.shape)
    right = tuple(b.shape) if len(b.shape) > 1 else (*b.shape, 1)
    *batch, m, k = left
    n = right[-1]
    if isinstance(a, Tensor) and k > 1:
        matrix = low.constant(a).reshape(left).contiguous()
        step = low.emit(
            _constant_times, (matrix, low.reshape(low.whole(b), right)), (*batch, m, n), node.dtype
        )
        return low.reshape(step, node.shape)
    if isinstance(b, Tensor) and k > 1:
        matrix = low.constant(b).reshape(right).mT.contiguous()
        other = low.reshape(low.whole(a), left)
        if m == 1:
            other = low.reshape(other, (*batch, k, 1))
            step = low.emit(_constant_times, (matrix, other), (*batch, n, 1), node.dtype)
        else:
            step = low.emit(torch.matmul, (matrix.unsqueeze(-3), other), (*batch, m, n), node.dtype)
        return low.reshape(step, node.shape)
    if min(m, k, n) > 1 and m * k * n > SMALL_PRODUCT:
        return None
    terms = low.product(
        torch.mul,
        low.regroup(low.value(a), tuple(a.shape), (*batch, m, k, 1)),
        low.regroup(low.value(b), tuple(b.shape), (*batch, 1, k, n)),
    )
    total = low.total(terms, (*batch, m, k, n), (len(batch) + 1,))
    return low.regroup(total, (*batch, m, 1, n), node.shape)


def _constant_times(matrix: Tensor, value: Tensor) -> Tensor:
    """(..., m, k) times (..., k, n, rows), as one matrix product."""
    return (matrix @ value.flatten(-2)).unflatten(-1, value.shape[-2:])


@rule("addmm", "addmv")
def _add_matmul(
    low: Lowering, node: Node, bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1
) -> Value | None:
    if not beta or not (isinstance(a, Node) or isinstance(b, Node)):
        return None
    product = _matmul(low, node, a, b)
    if product is None:
        return None
    return low.add(low.scale(low.value(bias), beta), low.scale(product, alpha))
