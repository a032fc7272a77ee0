"""Run a record as it stands, for a function that is already batched and has several inputs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.nodes import Node, map_leaves
from torch_bdl.program.program import Step, as_function, needed_for
from torch_bdl.program.record import record_calls

aten = torch.ops.aten
_RESHAPES = (aten.view.default, aten._unsafe_view.default)
_IDLE = (*_RESHAPES, aten.expand.default, aten.detach.default, aten.alias.default)


def replayed(
    function: Callable[..., tuple[Tensor, ...]], examples: Sequence[Tensor]
) -> Callable[..., tuple[Tensor, ...]]:
    """Return the function's operations, for contiguous tensors of the examples' shapes."""
    sources, nodes, outputs = record_calls(function, examples)
    steps = {node: Step(None, (), {}, node.shape, node.dtype) for node in sources}

    def known(item: Any) -> Any:
        return steps[item] if isinstance(item, Node) else item

    faster = {aten.tanh.default: _tanh} if examples[0].is_cpu else {}
    for node in nodes:
        args, kwargs = map_leaves(known, (node.args, node.kwargs))
        # Half of what vmap does changes nothing, and a small network pays by the operation.
        if node.op in _RESHAPES and args[0].function in _RESHAPES:
            args = args[0].args[0], *args[1:]
        if node.op in _IDLE and args[0].shape == node.shape:
            steps[node] = args[0]
        else:
            steps[node] = Step(faster.get(node.op, node.op), args, kwargs, node.shape, node.dtype)
    results = map_leaves(known, outputs)
    return as_function(needed_for(results, list(dict.fromkeys(steps.values()))), results)


def _tanh(x: Tensor) -> Tensor:
    """Torch's own tanh takes up to three times as long on a CPU."""
    return torch.sigmoid(x + x).mul_(2).sub_(1)
