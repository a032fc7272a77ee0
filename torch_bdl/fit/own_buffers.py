"""Let each draw have its own value of a buffer, such as a batch norm's running mean.

In the posterior's copy of the module such a buffer becomes a parameter. It is then substituted,
checked and saved as the sampled weights are.
"""

from collections.abc import Collection
from functools import partial
from typing import Any

from torch import nn


def make_parameters(module: nn.Module, names: Collection[str]) -> None:
    """Turn the buffers that are among `names` into trainable parameters."""
    new = {
        id(buffer): nn.Parameter(buffer.detach())
        for name, buffer in module.named_buffers()
        if name in names
    }
    for layer in module.modules():
        keys = [key for key, buffer in layer._buffers.items() if id(buffer) in new]
        for key in keys:
            layer._parameters[key] = new[id(layer._buffers.pop(key))]
        if keys:
            layer.register_forward_pre_hook(partial(_detach, keys), prepend=True)


def restore_buffers(module: nn.Module) -> None:
    """Undo `make_parameters`, for a module that is to be called directly."""
    for layer in module.modules():
        for number, hook in list(layer._forward_pre_hooks.items()):
            if isinstance(hook, partial) and hook.func is _detach:
                del layer._forward_pre_hooks[number]
                for key in hook.args[0]:
                    parameter: Any = layer._parameters.pop(key)
                    layer._buffers[key] = parameter.detach()


def _detach(keys: list[str], layer: Any, _: Any) -> None:
    """Batch norm refuses statistics that require a gradient. `forward` undoes this change."""
    for key in keys:
        layer._parameters[key] = layer._parameters[key].detach()
