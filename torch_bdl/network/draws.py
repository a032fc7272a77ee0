"""Run a module at many draws of its weights."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor
from torch.func import vmap
from torch.utils.checkpoint import checkpoint

from torch_bdl.network.forward import BLOCK_ELEMENTS, MODULE_LOCK, Forward, RowCost, agree
from torch_bdl.network.inputs import Inputs, count, requires_grad

# The most activations that are computed at once: 16 MB in float32.
HELD_ELEMENTS = BLOCK_ELEMENTS // 8
# vmap is faster than a loop only if it takes at least this many draws at once.
MIN_BATCH = 32


def outputs_at_draws(
    network: Forward, draws: Mapping[str, Tensor], x: Inputs, cost: RowCost
) -> Tensor:
    """Return the outputs (draws, rows, ...) for weights {name: (draws, *shape)}."""
    total = len(next(iter(draws.values())))
    size = max(1, HELD_ELEMENTS // (count(x) * cost.activations))
    run = partial(_batched if size >= MIN_BATCH and not cost.convolves else _looped, network)
    differentiable = requires_grad(x)
    if differentiable and total > size:  # Gradient checkpointing bounds the memory.
        run = partial(checkpoint, run, use_reentrant=False)
    with torch.set_grad_enabled(differentiable):
        starts = range(0, total, size)
        return torch.cat([run({k: v[i : i + size] for k, v in draws.items()}, x) for i in starts])


def one_by_one(draws: Mapping[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    return (dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True))


def _looped(network: Forward, draws: Mapping[str, Tensor], x: Inputs) -> Tensor:
    return torch.stack([network(weights, x) for weights in one_by_one(draws)])


def _batched(network: Forward, draws: Mapping[str, Tensor], x: Inputs) -> Tensor:
    """Use vmap if it works and matches a plain call on the last draw. Otherwise loop."""
    if len(next(iter(draws.values()))) >= MIN_BATCH:
        with torch.no_grad():
            expected = network({name: values[-1] for name, values in draws.items()}, x)
        # The lock also protects the warning filters, which all threads share.
        with MODULE_LOCK, suppress(Exception), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            outputs: Tensor = vmap(lambda weights: network(weights, x))(dict(draws))
            if agree(expected, outputs[-1].detach(), 1e-4):
                return outputs
    return _looped(network, draws, x)
