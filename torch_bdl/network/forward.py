"""Run a module at weights that are not its own, and leave it as it was."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from torch.func import functional_call

# Activations held at once, over all particles: 128 MB in single precision.
BLOCK_ELEMENTS = 2**25
# Rows enough to learn a module's shapes, and to see whether it mixes rows.
PROBE_ROWS = 4


def free_weights(module: nn.Module) -> dict[str, Tensor]:
    """The parameters to sample: those not frozen, and tied ones once."""
    return {name: p for name, p in module.named_parameters() if p.requires_grad}


def forward(module: nn.Module, weights: Mapping[str, Tensor], x: Tensor) -> Tensor:
    """Return the outputs in eval mode, of shape (rows, ...)."""
    with _borrowed(module):
        if torch.jit.is_tracing():  # as under NUTS's jit_compile, where functional_call refuses
            _put_in_place(module, weights)
            outputs = module(x)
        else:
            outputs = functional_call(module, dict(weights), (x,))
    if not isinstance(outputs, Tensor):
        raise TypeError(
            f"The module returned a {type(outputs).__name__}. Wrap it so that it returns a tensor."
        )
    if len(x) == 1 and outputs.shape[:1] != (1,):
        return outputs.unsqueeze(0)  # A bare squeeze() in the module took the rows' axis too.
    if outputs.shape[:1] != x.shape[:1]:
        raise ValueError(
            f"The module turned x of shape {tuple(x.shape)} into outputs of shape "
            f"{tuple(outputs.shape)}. Both must have the rows as their first axis."
        )
    return outputs


def activations_per_row(module: nn.Module, x: Tensor) -> int:
    """Count the numbers that the backward pass keeps for each row of x."""

    def kept(rows: int) -> int:
        sizes: list[int] = []
        weights = {
            name: w.detach().clone().requires_grad_() for name, w in free_weights(module).items()
        }
        with saved_tensors_hooks(lambda saved: sizes.append(saved.numel()), lambda none: none):
            outputs = forward(module, weights, x[[0] * rows])
        return sum(sizes) + outputs.numel()

    with torch.inference_mode(False), torch.enable_grad():
        return max(1, (kept(2 * PROBE_ROWS) - kept(PROBE_ROWS)) // PROBE_ROWS)


def check_rows_are_independent(module: nn.Module, x: Tensor) -> None:
    """Raise unless a row's outputs depend on that row alone, as blocks and minibatches assume."""
    weights, rows = free_weights(module), x[:PROBE_ROWS]
    with torch.no_grad():
        together = forward(module, weights, rows)[: PROBE_ROWS // 2]
        apart = forward(module, weights, rows[: PROBE_ROWS // 2])
    # Far above rounding, even where matrix products run in reduced precision.
    if (together - apart).abs().max() > 1e-2 * together.abs().max():
        raise ValueError(
            "In eval mode the module's outputs for a row are random, or depend on the other rows. "
            "Look for dropout that ignores `self.training`, batch norm without running "
            "statistics, or a recurrent or attention layer without batch_first=True."
        )


def _put_in_place(module: nn.Module, weights: Mapping[str, Tensor]) -> None:
    new: dict[int, Any] = {id(module.get_parameter(k)): value for k, value in weights.items()}
    for part in module.modules():
        part._parameters.update({k: new.get(id(old), old) for k, old in part._parameters.items()})


@contextmanager
def _borrowed(module: nn.Module) -> Iterator[None]:
    # functional_call does not restore the parameters of a layer that is registered twice.
    states = [(part, part.training, dict(part._parameters)) for part in module.modules()]
    try:
        for part, _, _ in states:
            part.training = False
        yield
    finally:
        for part, training, parameters in states:
            part.training = training
            part._parameters.update(parameters)
