"""Turn the record of a function in float32 into that of the same function in float64."""

from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.nodes import Node, Recording, compact, map_leaves


def widened(recording: Recording) -> Recording:
    """Return a copy in which every floating-point value is float64. Constants keep their values."""
    copies: dict[int, Any] = {}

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
        args, kwargs = map_leaves(wide, (node.args, node.kwargs))
        copies[id(node)] = Node(node.op, args, kwargs, node.shape, wide(node.dtype))
    lists = recording.nodes, recording.outputs, recording.guards
    nodes, outputs, guards = ([wide(item) for item in items] for items in lists)
    return Recording(wide(recording.source), nodes, outputs, guards, recording.branch)
