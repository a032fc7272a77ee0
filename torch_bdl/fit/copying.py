"""Make a private copy of the user's module, and prepare it for sampling."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_bdl.core.ensemble import normal_like
from torch_bdl.network.forward import (
    HALF_PRECISION,
    MODULE_LOCK,
    first_outputs,
    forward,
    free_weights,
)
from torch_bdl.network.inputs import Inputs, arguments, rows_of
from torch_bdl.target.state import private_rng

# The number of rows used to find which parameters the outputs depend on.
CHECKED_ROWS = 16


def own_copy(module: nn.Module) -> nn.Module:
    """Return a deep copy. Nothing that is later done to either changes the other."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"module is {module!r}. Pass an instance of torch.nn.Module.")
    if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
        raise TypeError(
            "The module contains TorchScript, which cannot be run with substituted weights. Pass "
            "the module as it was before torch.jit.script or torch.jit.trace."
        )
    if any(part.dtype in HALF_PRECISION for part in free_weights(module).values()):
        raise TypeError(
            "The module has trainable weights in half precision, where the sampler's small steps "
            "are lost to rounding. Convert it with module.float(), or convert only the trainable "
            "layers: frozen weights may stay in half precision."
        )
    with MODULE_LOCK:
        # deepcopy refuses a tensor that autograd computed, such as the old weight_norm's weight.
        computed = {id(tensor): tensor.detach().clone() for tensor in _computed_tensors(module)}
        try:
            return copy.deepcopy(module, computed)
        except (TypeError, RuntimeError) as error:
            raise TypeError(
                f"The module cannot be copied: {error}. Remove that attribute, or give the module "
                "a __deepcopy__ method."
            ) from error


def initialise_lazy_layers(module: nn.Module, x: Inputs) -> None:
    """Give layers such as `LazyLinear` their shapes. The result is the same in every run."""
    if any(map(nn.parameter.is_lazy, (*module.parameters(), *module.buffers()))):
        args, kwargs = arguments(module, rows_of(x, slice(2)))
        with private_rng(0), torch.no_grad():
            module.eval()(*args, **kwargs)


def freeze_untrainable(module: nn.Module, original: nn.Module, x: Inputs) -> list[str]:
    """Freeze the parameters that change the outputs but get no gradient, and return their names.

    An example is a backbone that runs under `torch.no_grad()`. An optimiser leaves such parameters
    alone, but a sampler would draw them from the prior.
    """
    x = rows_of(x, slice(CHECKED_ROWS))
    weights = {name: w.detach().clone() for name, w in free_weights(module).items()}
    first_outputs(lambda w, x: forward(module, w, x), weights, x)
    originals = [
        p for p in original.parameters() if p.requires_grad and not nn.parameter.is_lazy(p)
    ]
    leaves = [weight.requires_grad_() for weight in weights.values()]
    with torch.enable_grad():
        outputs = forward(module, {name: w.clone() for name, w in weights.items()}, x)
        gradients: Any = [None] * (len(leaves) + len(originals))
        if outputs.requires_grad:
            gradients = torch.autograd.grad(outputs.sum(), leaves + originals, allow_unused=True)
    if any(gradient is not None for gradient in gradients[len(leaves) :]):
        raise ValueError(
            "A copy of the module still calls the layers of the original, through a lambda or "
            "another function that holds them. Call the layers in a method of the module instead."
        )
    missing = [name for name, gradient in zip(weights, gradients, strict=False) if gradient is None]
    if len(missing) == len(weights):
        raise ValueError(
            "No gradient reaches any of the module's parameters. Remove detach(), no_grad() or a "
            "cache from its forward(), or set requires_grad on a parameter that it uses."
        )

    @torch.no_grad()
    def changes_outputs(names: list[str]) -> bool:
        generator = torch.Generator(outputs.device).manual_seed(0)
        moved = {name: weights[name] + normal_like(weights[name], generator) for name in names}
        return not torch.equal(forward(module, weights | moved, x), forward(module, weights, x))

    if not missing or not changes_outputs(missing):
        return []
    frozen = [name for name in missing if changes_outputs([name])]
    for name in frozen:
        module.get_parameter(name).requires_grad_(False)
    return frozen


def _computed_tensors(module: nn.Module) -> Iterator[Tensor]:
    """Yield the non-leaf tensors among the attributes of the module's layers."""

    def within(item: Any) -> Iterator[Tensor]:
        if isinstance(item, Tensor) and not item.is_leaf:
            yield item
        elif isinstance(item, dict | list | tuple):
            for part in item.values() if isinstance(item, dict) else item:
                yield from within(part)

    return within([vars(part) for part in module.modules()])
