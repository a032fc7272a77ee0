"""Call a module with substituted weights, and restore it afterwards."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from torch.func import functional_call

from torch_bdl.core.changes import GLOBAL_STATE, ignoring_warnings
from torch_bdl.network.inputs import Inputs, arguments, count, mapped, rows_of, tensors, unwrapped
from torch_bdl.network.layers import apply_layer_rules

Forward = Callable[[Mapping[str, Tensor], Inputs], Tensor]
"""The sampled weights and inputs -> outputs of shape (rows, ...)."""

# The most activations held at once, over all particles: 128 MB in float32.
BLOCK_ELEMENTS = 2**25
# Enough rows to find a module's output shapes, and to see whether it mixes rows.
PROBE_ROWS = 4
HALF_PRECISION = torch.float16, torch.bfloat16
# In half precision, rounding can change outputs by this fraction when the batch size changes.
HALF_TOLERANCE = 0.1
# A module's weights are swapped while it runs, so only one thread may use it at a time.
# With two locks, two threads could each hold one and wait for the other.
MODULE_LOCK = GLOBAL_STATE


class RowCost(NamedTuple):
    """What one row of data costs in one gradient."""

    activations: int  # tensor elements saved for the backward pass
    work: int  # in scalar operations, the sampler's unit of cost
    convolves: bool


def free_weights(module: nn.Module) -> dict[str, Tensor]:
    """The parameters to sample: those not frozen, and tied ones once."""
    return {name: p for name, p in module.named_parameters() if p.requires_grad}


def forward(
    module: nn.Module,
    weights: Mapping[str, Tensor],
    x: Inputs,
    training: Collection[nn.Module] = (),
) -> Tensor:
    """Return the outputs (rows, ...). Layers run in eval mode, except those in `training`."""
    try:
        outputs = _call(module, weights, x, training)
    except RuntimeError as error:
        halves = [weight.dtype for weight in module.parameters() if weight.dtype in HALF_PRECISION]
        if "does not require grad" in str(error):
            outputs = _call_with_autograd(module, weights, x, training)
        elif halves:  # A frozen body in half precision may need its inputs in that precision.
            x = mapped(lambda part: part.to(halves[0]) if part.is_floating_point() else part, x)
            outputs = _call(module, weights, x, training)
        else:
            raise
    if outputs.dtype in HALF_PRECISION and weights:
        outputs = outputs.to(next(iter(weights.values())).dtype)
    # The module may have turned autograd on for itself.
    return outputs.detach() if outputs.requires_grad and not torch.is_grad_enabled() else outputs


def _call_with_autograd(
    module: nn.Module, weights: Mapping[str, Tensor], x: Inputs, training: Collection[nn.Module]
) -> Tensor:
    """Call a module that differentiates by its inputs, as a physics-informed network does."""

    def differentiable(part: Tensor) -> Tensor:
        copy = part.clone()
        return copy.requires_grad_() if part.is_floating_point() else copy

    with torch.inference_mode(False), torch.enable_grad():
        weights = {name: weight.clone() for name, weight in weights.items()}
        return _call(module, weights, mapped(differentiable, x), training)


def _call(
    module: nn.Module, weights: Mapping[str, Tensor], x: Inputs, training: Collection[nn.Module]
) -> Tensor:
    # The module gets its own view of x, so that a requires_grad_() in it does not reach the data.
    own = mapped(lambda part: part if part.requires_grad else part.detach(), x)
    args, kwargs = arguments(module, own)
    with MODULE_LOCK, _temporarily_configured(module, training):
        weights = apply_layer_rules(module, weights)
        # functional_call supports neither case. NUTS traces the model if jit_compile=True.
        if torch.jit.is_tracing() or isinstance(module, nn.DataParallel):
            _put_in_place(module, weights)
            return outputs_of(module(*args, **kwargs), x)
        return outputs_of(functional_call(module, weights, args, kwargs), x)


def outputs_of(result: Any, x: Inputs) -> Tensor:
    """Take the outputs from what a module returned for x."""
    outputs = (
        result.get("logits") if isinstance(result, dict) else getattr(result, "logits", result)
    )
    if not isinstance(outputs, Tensor):
        raise TypeError(
            f"The module returned a {type(result).__name__}. Wrap it so that it returns a tensor, "
            "or something with `.logits`."
        )
    if count(x) == 1 and outputs.shape[:1] != (1,):
        return outputs.unsqueeze(0)  # A bare squeeze() in the module removed the row axis too.
    if outputs.shape[:1] != (count(x),):
        raise ValueError(
            f"The module turned x of shape {mapped(lambda part: tuple(part.shape), x)} into "
            f"outputs of shape {tuple(outputs.shape)}. Both must have the rows as their first axis."
        )
    return outputs


def row_cost(network: Forward, weights: Mapping[str, Tensor], x: Inputs) -> RowCost:
    def measured(rows: int) -> int:
        sizes: list[int] = []
        own = {name: w.detach().clone().requires_grad_() for name, w in weights.items()}

        def counted(saved: Tensor) -> Tensor:
            sizes.append(saved.numel())
            return saved.detach()  # A module that calls autograd itself reads this again.

        with saved_tensors_hooks(counted, lambda saved: saved):
            outputs = network(own, rows_of(x, [0] * rows))
        return sum(sizes) + outputs.numel()

    with torch.inference_mode(False), torch.enable_grad():
        activations = max(1, (measured(4) - measured(2)) // 2)
    flops = _flops(network, weights, rows_of(x, [0] * 4))
    convolves = any("conv" in str(operation) for operation in flops)
    # Matrix products use SIMD well, so their FLOPs are cheap. Convolutions with few channels do
    # not.
    work = 6 * activations + sum(flops.values()) // 4 // (5 if convolves else 40)
    return RowCost(activations, work, convolves)


@torch.no_grad()
def _flops(network: Forward, weights: Mapping[str, Tensor], x: Inputs) -> dict[Any, int]:
    """Count FLOPs by operation. Torch's counter uses private APIs, so estimate if it fails."""
    try:
        from torch.utils.flop_counter import FlopCounterMode

        # The warning is about the counter's hooks.
        with ignoring_warnings("Using `torch.compile"), FlopCounterMode(display=False) as counter:
            network(weights, x)
        return counter.get_flop_counts().get("Global", {})
    except Exception:
        return {"guess": 2 * count(x) * sum(weight.numel() for weight in weights.values())}


def first_outputs(network: Forward, weights: Mapping[str, Tensor], x: Inputs) -> Tensor:
    """Return the outputs for a few rows, or say why the module cannot take them."""
    try:
        with torch.no_grad():
            return network(weights, rows_of(x, slice(PROBE_ROWS)))
    except (AttributeError, KeyError, TypeError) as error:
        if isinstance(x, Tensor):
            raise
        raise TypeError(
            f"The module cannot take the inputs {mapped(lambda part: tuple(part.shape), x)}: "
            f"{error}. Name them as the arguments of its forward(), and leave out any others. If "
            "the targets are not last in a batch, give fit_network their position as target=."
        ) from error
    except RuntimeError as error:
        if all(part.is_floating_point() for part in tensors(x)):
            raise
        raise TypeError(
            f"The module cannot take inputs of type {mapped(lambda part: part.dtype, x)}: {error}. "
            "If they are measurements and not indices, convert them to floats. If they are the "
            "targets, give fit_network their position in a batch as target=."
        ) from error


def check_rows_are_independent(network: Forward, weights: Mapping[str, Tensor], x: Inputs) -> None:
    """Raise unless a row's outputs depend on that row alone, as blocks and minibatches assume."""
    together = first_outputs(network, weights, x)[: PROBE_ROWS // 2]
    apart = first_outputs(network, weights, rows_of(x, slice(PROBE_ROWS // 2)))
    if together.shape != apart.shape:
        raise ValueError(
            "The shape of the module's outputs for a row depends on the other rows. Pad them to "
            "the length of the inputs, as pad_packed_sequence does with total_length=."
        )
    if agree(together, apart):
        return
    # A batch of the same size is rounded in the same way, so it must give the same outputs.
    repeated = [row % len(apart) for row in range(min(PROBE_ROWS, count(x)))]
    with_others = first_outputs(network, weights, rows_of(x, repeated))[: len(apart)]
    if not (agree(together, apart, HALF_TOLERANCE) and agree(together, with_others, 1e-4)):
        raise ValueError(
            "In eval mode the module's outputs for a row are random, or depend on the other rows. "
            "Look for dropout that ignores `self.training`, batch norm without running "
            "statistics, or a recurrent or attention layer without batch_first=True."
        )


def agree(first: Tensor, second: Tensor, tolerance: float = 1e-2) -> bool:
    """Whether two tensors are close. The default allows for reduced-precision matrix products."""
    return not (first - second).abs().max() > tolerance * first.abs().max()


def _put_in_place(module: nn.Module, weights: Mapping[str, Tensor]) -> None:
    new: dict[int, Any] = {id(module.get_parameter(k)): value for k, value in weights.items()}
    for part in module.modules():
        part._parameters.update({k: new.get(id(old), old) for k, old in part._parameters.items()})


@contextmanager
def _temporarily_configured(module: nn.Module, training: Collection[nn.Module]) -> Iterator[None]:
    """Set each layer's mode and skip wrappers, then undo all assignments to their attributes.

    functional_call alone does not restore the parameters of a layer that is registered twice, or
    a weight that a hook computes, as that of the old weight_norm does.
    """
    parts = list(module.modules())
    saved: list[tuple[Any, Any]]
    saved = [(own, dict(own)) for p in parts for own in (vars(p), p._parameters, p._buffers)]
    # cuDNN has no backward pass for a recurrent layer in eval mode.
    without_cudnn = torch.backends.cudnn.enabled and any(
        isinstance(part, nn.RNNBase) and next(part.parameters()).is_cuda for part in parts
    )
    try:
        for part in parts:
            vars(part)["training"] = part in training
            if (inner := unwrapped(part)) is not part:
                vars(part)["forward"] = inner
        if without_cudnn:
            torch.backends.cudnn.enabled = False
        yield
    finally:
        if without_cudnn:
            torch.backends.cudnn.enabled = True
        for own, before in saved:
            for added in own.keys() - before.keys():
                del own[added]
            own.update(before)
