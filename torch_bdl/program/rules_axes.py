"""Rules for operations that reshape, reduce or run along axes."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.algebra import Value
from torch_bdl.program.lower import Lowering, is_floating, rule
from torch_bdl.program.nodes import Node, map_leaves
from torch_bdl.program.private import arguments_of
from torch_bdl.program.program import ROWS


def _axes(dims: Any, rank: int) -> tuple[int, ...]:
    if isinstance(dims, int):
        dims = (dims,)
    return tuple(sorted(dim % rank for dim in dims)) if dims and rank else tuple(range(rank))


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


@rule("sum", "mean")
def _sum(
    low: Lowering, node: Node, x: Node, dims: Any = None, keepdim: bool = False, **_: Any
) -> Value | None:
    if not is_floating(node) or 0 in x.shape:
        return None
    axes = _axes(dims, len(x.shape))
    value = low.total(low.value(x, node.dtype), x.shape, axes)
    if node.op.overloadpacket.__name__ == "mean":
        value = low.scale(value, 1 / math.prod(x.shape[axis] for axis in axes))
    return low.regroup(value, _kept(x.shape, axes), node.shape)


@rule("linalg_vector_norm")
def _norm(
    low: Lowering, node: Node, x: Node, order: float = 2, dims: Any = None, *_: Any, **__: Any
) -> Value | None:
    if order != 2 or x.dtype != node.dtype or not x.shape or 0 in x.shape:
        return None
    axes, values = _axes(dims, len(x.shape)), low.whole(x)
    squares = low.pointwise(torch.mul, (values, values), x.dtype)
    total = low.reduce(torch.sum, squares, x.shape, axes)
    root = low.pointwise(torch.sqrt, (total,), x.dtype)
    return low.regroup(root, _kept(x.shape, axes), node.shape)


@rule("all", "any", "amax", "amin")
def _reduce(
    low: Lowering, node: Node, x: Node, dims: Any = None, keepdim: bool = False
) -> Value | None:
    if 0 in x.shape:
        return None
    if dims == () and node.op.overloadpacket.__name__ in ("all", "any"):
        return low.value(x, node.dtype)  # For these two, dims=() reduces over no axis.
    function, axes = getattr(torch, node.op.overloadpacket.__name__), _axes(dims, len(x.shape))
    value = low.reduce(function, low.value(x, node.dtype), x.shape, axes)
    return low.regroup(value, _kept(x.shape, axes), node.shape)


def _kept(shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(1 if axis in axes else n for axis, n in enumerate(shape))


def _exponentials(
    low: Lowering, x: Node, axes: tuple[int, ...], drops_tiny: bool = False
) -> tuple[Value, Value, Value, Value]:
    """Return max(x), x - max(x), the exponentials of that, and their sum."""
    assert x.dtype is not None
    value, limit = low.value(x), torch.finfo(x.dtype).max
    peak = low.reduce(torch.amax, value, x.shape, axes)
    peak = low.pointwise(torch.clamp, (peak, -limit, limit), x.dtype)
    shifted = low.pointwise(torch.sub, (value, peak), x.dtype)
    # A term this small adds nothing to the sum. In the gradient it would lead to subnormal
    # numbers, which can make a mixture four times slower.
    kept = shifted
    if drops_tiny:
        least = 0.6 * math.log(torch.finfo(x.dtype).tiny)
        kept = low.pointwise(torch.threshold, (shifted, least, -math.inf), x.dtype)
    terms = low.exp(kept)
    return peak, shifted, terms, low.total(terms, x.shape, axes)


@rule("logsumexp")
def _logsumexp(
    low: Lowering, node: Node, x: Node, dims: Any, keepdim: bool = False
) -> Value | None:
    if not is_floating(x) or 0 in x.shape:
        return None
    axes = _axes(dims, len(x.shape))
    peak, _, terms, total = _exponentials(
        low, x, axes, node.dtype in (torch.float32, torch.float64)
    )
    result = low.add(low.pointwise(torch.log, (total,), node.dtype), peak)
    kept = _kept(x.shape, axes)
    for alias in (result, low.regroup(result, kept, kept)):
        low.softmaxes[low.value(x), alias] = terms, total
    return low.regroup(result, kept, node.shape)


@rule("_softmax", "_log_softmax")
def _softmax(low: Lowering, node: Node, x: Node, dim: int, widen: bool) -> Value | None:
    if widen or 0 in x.shape:
        return None
    _, shifted, terms, total = _exponentials(low, x, _axes(dim, len(x.shape)))
    if node.op.overloadpacket.__name__ == "_softmax":
        return low.product(torch.div, terms, total)
    return low.add(shifted, low.scale(low.pointwise(torch.log, (total,), node.dtype), -1))


@rule("_softmax_backward_data", "_log_softmax_backward_data")
def _softmax_backward(
    low: Lowering, node: Node, gradient: Any, output: Any, dim: int, _: Any
) -> Value:
    gradient, output = low.value(gradient, node.dtype), low.value(output, node.dtype)
    if node.op.overloadpacket.__name__ == "_softmax_backward_data":
        gradient = low.product(torch.mul, gradient, output)
    else:
        output = low.exp(output)
    total = low.total(gradient, node.shape, _axes(dim, len(node.shape)))
    return low.add(gradient, low.scale(low.product(torch.mul, output, total), -1))


@rule("constant_pad_nd")
def _pad(low: Lowering, node: Node, x: Node, widths: Any, filler: Any = 0) -> Value:
    return low.like(node, torch.constant_pad_nd, low.whole(x), (0, 0, *widths), filler)


@rule("diagonal", "diagonal_copy")
def _diagonal(
    low: Lowering, node: Node, x: Node, offset: int = 0, first: int = 0, second: int = 1
) -> Value:
    rank = len(x.shape)
    return low.like(node, _diagonal_of, low.whole(x), offset, first % rank, second % rank)


def _diagonal_of(x: Tensor, offset: int, first: int, second: int) -> Tensor:
    return x.diagonal(offset, first, second).mT


@rule(
    *("select", "slice", "unbind", "split", "split_with_sizes", "cat", "stack", "flip"),
    *("cumsum", "cumprod", "logcumsumexp", "max", "min", "argmax", "argmin", "prod", "sort"),
    *("select_backward", "slice_backward", "scatter"),
)
def along_axes(low: Lowering, node: Node, *args: Any, **kwargs: Any) -> Value | None:
    """Lower an operation along given axes. Made non-negative, they never refer to the rows."""
    schema = arguments_of(node.op)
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
