"""Check that a module computes the same function as the fitted one, whose code is not saved."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_bdl.network.forward import forward, free_weights
from torch_bdl.network.inputs import Inputs, count, mapped, rows_of

CHECKED_ROWS = 8
# The allowed difference, as a fraction of the outputs' sd. It is larger on a GPU, where matrix
# products may run in reduced precision.
CPU_TOLERANCE, GPU_TOLERANCE = 1e-3, 2e-2
ERRORS = (AssertionError, IndexError, KeyError, RuntimeError, TypeError, ValueError)


class ModuleCheck(NamedTuple):
    inputs: Inputs
    outputs: Tensor  # (2, rows, ...), at the first draw and the last
    on_cpu: Tensor  # a boolean: whether the outputs were computed on a CPU


def module_check(module: nn.Module, samples: Mapping[str, Tensor], x: Inputs) -> ModuleCheck:
    """Record the module's outputs at a few inputs like `x`.

    Each input element comes from a random row, so that a saved file holds no training row. Real
    rows are used only if the module fails on the mixed ones.
    """
    if (check := _mixed_check(module, samples, x)) is not None:
        return check
    inputs = rows_of(x, list(range(min(CHECKED_ROWS, count(x)))))
    return _check_of(inputs, _outputs(module, samples, inputs))


def disguised_check(
    module: nn.Module, samples: Mapping[str, Tensor], x: Inputs
) -> ModuleCheck | None:
    """Like `module_check`, for held-out rows. Return None where that would use real rows.

    Neighbouring rows are averaged first, since mixing does not hide a row that has one entry.
    """

    def averaged(part: Tensor) -> Tensor:
        return (part + part.roll(1, 0)) / 2 if part.is_floating_point() else part

    return _mixed_check(module, samples, mapped(averaged, x))


def renewed(check: ModuleCheck, module: nn.Module, samples: Mapping[str, Tensor]) -> ModuleCheck:
    """Return the check of other draws, at the same inputs."""
    return _check_of(check.inputs, _outputs(module, samples, check.inputs))


def passes(module: nn.Module, samples: Mapping[str, Tensor], check: ModuleCheck) -> bool:
    try:
        found = _outputs(module, samples, check.inputs)
    except ERRORS:
        return False
    finite = check.outputs[check.outputs.isfinite()]
    share = CPU_TOLERANCE if found.is_cpu and check.on_cpu else GPU_TOLERANCE
    spread = float(finite.std()) if len(finite) > 1 else 0.0
    largest = float(finite.abs().max()) if len(finite) else 0.0
    limit = share * spread + 64 * torch.finfo(finite.dtype).eps * largest
    return found.shape == check.outputs.shape and torch.allclose(
        found, check.outputs, 0, limit, True
    )


def _mixed_check(module: nn.Module, samples: Mapping[str, Tensor], x: Inputs) -> ModuleCheck | None:
    generator = torch.Generator().manual_seed(0)

    def mixed(part: Tensor) -> Tensor:
        shape = (CHECKED_ROWS, *part.shape[1:])
        rows = torch.randint(len(part), shape, generator=generator, device="cpu")
        return part.gather(0, rows.to(part.device))

    try:
        outputs = _outputs(module, samples, inputs := mapped(mixed, x))
    except ERRORS:
        return None
    return None if outputs.isnan().any() else _check_of(inputs, outputs)


def _check_of(inputs: Inputs, outputs: Tensor) -> ModuleCheck:
    return ModuleCheck(inputs, outputs, outputs.new_tensor(outputs.is_cpu, dtype=torch.bool))


@torch.no_grad()
def _outputs(module: nn.Module, samples: Mapping[str, Tensor], x: Inputs) -> Tensor:
    draws = ({name: samples[name][index] for name in free_weights(module)} for index in (0, -1))
    return torch.stack([forward(module, weights, x) for weights in draws])
