"""Find the layers, such as dropout, that chains below temperature 1 run in training mode."""

from functools import partial

import torch
from torch import nn

from torch_bdl.network.forward import PROBE_ROWS, forward
from torch_bdl.network.inputs import rows_of
from torch_bdl.network.task import Task
from torch_bdl.target.state import private_rng

# The number of forward passes that are compared. Some layers, such as stochastic depth, change the
# outputs only in some passes.
PASSES = 16


@torch.no_grad()
def random_layers(module: nn.Module, task: Task) -> tuple[nn.Module, ...]:
    """Return the layers to put in training mode, or none if that would not make the module random.

    Layers with buffers stay in eval mode: batch norm and spectral norm would change theirs.
    """
    if task.rows is not task.given:  # The frozen part has run already, in eval mode.
        return ()
    layers = tuple(part for part in module.modules() if not list(part.buffers(recurse=False)))
    x = rows_of(task.rows.sample()[0], slice(PROBE_ROWS))
    run = partial(forward, module, task.weights, x, layers)
    try:
        with private_rng(0):
            first = run()
            is_random = any(not torch.equal(first, run()) for _ in range(PASSES - 1))
    except Exception:  # Some modules want targets in training mode, or return more outputs.
        return ()
    return layers if is_random and first.shape == task.outputs.shape else ()
