"""Convert a recording from float32 to float64."""

from dataclasses import replace
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.exact import find_exact
from torch_bdl.program.nodes import Node, Recording, compact, map_leaves


def widened(recording: Recording) -> Recording:
    """Return a copy that computes in float64. Constants keep their values.

    Arithmetic that leads from discrete values to a jump keeps its dtype. In float64 it could land
    on the other side of the jump, and that would be another model.
    """
    copies: dict[int, Any] = {}
    nodes: list[Node] = []
    exact, discrete = find_exact(recording)
    narrow: set[Node] = set()

    def cast(node: Node, dtype: Any) -> Node:
        if node.dtype != dtype:
            node = Node(
                torch.ops.aten._to_copy.default, (node,), {"dtype": dtype}, node.shape, dtype
            )
            nodes.append(node)
        return node

    def as_recorded(item: Any) -> Any:
        return cast(copies[id(item)], item.dtype) if isinstance(item, Node) else item

    def wide(item: Any) -> Any:
        if isinstance(item, torch.dtype):
            return torch.float64 if item.is_floating_point else item
        if isinstance(item, Tensor) and item.is_floating_point() and id(item) not in copies:
            strided = item.layout == torch.strided
            copies[id(item)] = (
                compact(item).double().expand(item.shape) if strided else item.double()
            )
        return copies.get(id(item), item)

    for node in (recording.source, *recording.nodes):
        if node.op is getitem:
            kept = node.args[0] in narrow
        else:
            kept = node in exact and bool(node.inputs) and discrete.issuperset(node.inputs)
        if kept:
            narrow.add(node)
        args, kwargs = map_leaves(as_recorded if kept else wide, (node.args, node.kwargs))
        dtype, conditions = (
            node.dtype if kept else wide(node.dtype),
            map_leaves(wide, node.conditions),
        )
        nodes.append(replace(node, args=args, kwargs=kwargs, dtype=dtype, conditions=conditions))
        copies[id(node)] = cast(nodes[-1], wide(node.dtype))
    outputs, guards = ([*map(wide, items)] for items in (recording.outputs, recording.guards))
    return Recording(nodes[0], nodes[1:], outputs, guards, recording.branch)
