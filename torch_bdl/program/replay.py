"""Replay a recording without lowering it, for an already batched function of several inputs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.nodes import Node, map_leaves
from torch_bdl.program.program import Call, as_function, needed_for
from torch_bdl.program.record import record_calls

aten = torch.ops.aten
_RESHAPES = (aten.view.default, aten._unsafe_view.default)
_POSSIBLE_NO_OPS = (*_RESHAPES, aten.expand.default, aten.detach.default, aten.alias.default)


def replayed(
    function: Callable[..., tuple[Tensor, ...]], examples: Sequence[Tensor]
) -> Callable[..., tuple[Tensor, ...]]:
    """Return a function that repeats `function`'s operations.

    Its inputs must be contiguous tensors of the examples' shapes.
    """
    sources, nodes, outputs = record_calls(function, examples)
    steps = {node: Call(None, (), {}, node.shape, node.dtype) for node in sources}

    def known(item: Any) -> Any:
        return steps[item] if isinstance(item, Node) else item

    faster = {aten.tanh.default: _tanh} if examples[0].is_cpu else {}
    for node in nodes:
        args, kwargs = map_leaves(known, (node.args, node.kwargs))
        # Drop no-ops. They are half of what vmap emits, and call overhead dominates a small net.
        if node.op in _RESHAPES and args[0].function in _RESHAPES:
            args = args[0].args[0], *args[1:]
        if node.op in _POSSIBLE_NO_OPS and args[0].shape == node.shape:
            steps[node] = args[0]
        else:
            steps[node] = Call(faster.get(node.op, node.op), args, kwargs, node.shape, node.dtype)
    results = map_leaves(known, outputs)
    return as_function(needed_for(results, list(dict.fromkeys(steps.values()))), results)


def _tanh(x: Tensor) -> Tensor:
    """Torch's own tanh takes up to three times as long on a CPU."""
    return torch.sigmoid(x + x).mul_(2).sub_(1)
