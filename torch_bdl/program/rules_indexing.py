"""Rules for reading and writing elements by index."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.algebra import Value
from torch_bdl.program.lower import Lowering, rule
from torch_bdl.program.nodes import Node, leaves, map_leaves
from torch_bdl.program.rules_axes import along_axes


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


@rule("gather")
def _gather(low: Lowering, node: Node, x: Any, dim: int, index: Any, **kwargs: Any) -> Value | None:
    """Read at constant indices from the value as it is held, before it is broadcast."""
    if isinstance(index, Node) or not x.shape or len(x.shape) != index.dim():
        return along_axes(low, node, x, dim, index, **kwargs)
    value = low.ranked(low.value(x), len(x.shape))
    pairs = zip(_coordinates(low.constant(index), dim), value.shape, strict=True)
    indices = tuple(coordinate.clamp(max=length - 1) for coordinate, length in pairs)
    return low.like(node, torch.ops.aten.index.Tensor, low.full(value, value.shape), indices)


@rule("scatter_add")
def _scatter_add(
    low: Lowering, node: Node, x: Any, dim: int, index: Any, terms: Any
) -> Value | None:
    if isinstance(index, Node) or not x.shape or not index.shape or index.shape != terms.shape:
        return along_axes(low, node, x, dim, index, terms)
    return _index_put(low, node, x, _coordinates(low.constant(index), dim), terms, True)


@rule("index_add")
def _index_add(
    low: Lowering, node: Node, x: Any, dim: int, index: Any, terms: Any, alpha: float = 1
) -> Value | None:
    if isinstance(index, Node) or index.dim() != 1 or not x.shape or alpha != 1:
        return None
    return _index_put(low, node, x, [None] * (dim % len(x.shape)) + [index.long()], terms, True)


@rule("embedding")
def _embedding(low: Lowering, node: Node, table: Any, index: Any, *_: Any) -> Value | None:
    return None if isinstance(index, Node) else _index(low, node, table, [index.long()])


@rule("embedding_dense_backward")
def _embedding_backward(
    low: Lowering, node: Node, terms: Any, index: Any, _: int, padding: int, by_frequency: bool
) -> Value | None:
    if isinstance(index, Node) or padding != -1 or by_frequency:
        return None
    zeros = torch.zeros(node.shape, dtype=node.dtype, device=low.device)
    return _index_put(low, node, zeros, [index.long()], terms, True)


def _coordinates(index: Tensor, dim: int) -> list[Tensor]:
    """Return the indices, one for each axis, that read what `gather` reads."""
    ranges = [torch.arange(length, device=index.device) for length in index.shape]
    coordinates = list(torch.meshgrid(ranges, indexing="ij"))
    coordinates[dim] = index.long()
    return coordinates


@rule("diag_embed", "diagonal_backward", "roll", "repeat", "unfold")
def _rearrange(low: Lowering, node: Node, x: Node, *args: Any, **kwargs: Any) -> Value:
    """Lower an operation that only moves elements or fills in zeros, as an index lookup.

    Applying the operation to 1, 2, 3, … gives the index, in which 0 selects a zero.
    """
    size = math.prod(x.shape)
    places = node.op(torch.arange(1, size + 1, device=low.device).view(x.shape), *args, **kwargs)
    flat = low.reshape(low.whole(x), (size,))
    padded = low.emit(torch.constant_pad_nd, (flat, (0, 0, 1, 0), 0), (size + 1,), node.dtype)
    arguments = padded, 0, places.reshape(-1)
    return low.reshape(
        low.emit(torch.index_select, arguments, (places.numel(),), x.dtype), node.shape
    )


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
    flat = low.reshape(added, (*before, len(index), *after))
    return low.like(node, torch.index_add, low.whole(x), axis, index, flat)


def _single_index(indices: Any, shape: tuple[int, ...]) -> tuple[int, Tensor] | None:
    """If just one axis is indexed, by integers, return it and the integers as a vector."""
    used = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    if len(used) != 1 or used[0][1].dtype != torch.long:
        return None
    axis, index = used[0]
    return axis, index.reshape(-1) % shape[axis]
