"""The value and gradient of a loss at every particle's weights at once."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import grad_and_value, vmap
from torch.overrides import TorchFunctionMode

from torch_bdl.network.inputs import Inputs, mapped, tensors
from torch_bdl.program import UntraceableError, replayed
from torch_bdl.program.exports import exports_values
from torch_bdl.target.evaluate.failures import is_numerical_fault
from torch_bdl.target.state import private_rng, validation

Loss = Callable[[Tensor, Inputs, Tensor], Tensor]
"""One particle (dim,), inputs and targets -> a scalar."""
Batched = Callable[[Tensor, Inputs, Tensor], tuple[Tensor, Tensor]]
"""Positions (particles, dim), inputs and targets -> gradients and values."""

# The allowed relative error of the traced gradient. Rounding stays below it, even with
# reduced-precision matrix products.
GRADIENT_TOLERANCE = 1e-2
# The most input shapes that are traced. Batches of varying length can have too many to be worth it.
MAX_SHAPES = 24
FEW_PARTICLES = 16


class LossGradient:
    """Traces the loss once for each shape of its arguments, or else loops over the particles.

    Attributes:
        batched: False once the loss has proved to need the loop, as an LSTM's does.
        random: Whether the loss draws random numbers, as dropout does.
    """

    def __init__(
        self, loss: Loss, compiled: bool = False, batched: bool = True, random: bool = False
    ) -> None:
        self.loss, self.compiled, self.batched, self.random = loss, compiled, batched, random
        self.programs: dict[tuple[Any, ...], dict[int, Batched]] = {}

    @torch.no_grad()
    def __call__(self, positions: Tensor, x: Inputs, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss (particles,) and its gradient (particles, dim)."""
        count, shapes = len(positions), tuple(part.shape for part in tensors(x))
        if not self.batched or (shapes not in self.programs and len(self.programs) == MAX_SHAPES):
            gradients, values = self._loop(positions, x, y)
            return values, gradients
        # Warm-up uses many different numbers of particles, and each needs a trace. To limit the
        # traces, round the number up to 2ᵏ or 1.5 × 2ᵏ.
        grain = 1 if count <= FEW_PARTICLES else 2 ** (count.bit_length() - 2)
        if count % grain:
            positions = torch.cat([positions, positions[: -count % grain]])
        positions, x, y = mapped(Tensor.contiguous, (positions, x, y))
        programs = self.programs.setdefault(shapes, {})
        if len(positions) not in programs:
            programs[len(positions)] = self._build(positions, x, y)
        gradients, values = programs[len(positions)](positions, x, y)
        return values[:count], gradients[:count]

    @torch.no_grad()
    def agrees_with_loop(self, positions: Tensor, x: Inputs, y: Tensor) -> bool:
        """Compare the traced gradient with plain autograd. If they differ, always use the loop."""
        if self.random:  # Only a single particle gets the same random numbers in both.
            positions = positions[:1]
        with private_rng(1):
            traced = self(positions, x, y)[1].nan_to_num(0)
        with private_rng(1):
            plain = self._loop(positions, x, y)[0].nan_to_num(0)
        if (traced - plain).norm() > GRADIENT_TOLERANCE * plain.norm():
            self.batched = False
            self.programs.clear()
        return self.batched

    def _build(self, positions: Tensor, x: Inputs, y: Tensor) -> Batched:
        try:
            with private_rng(0):
                program = _trace(self.loss, positions, x, y, self.random)
            return torch.compile(program) if self.compiled else program
        except Exception:
            # If the module itself is at fault, the loop raises the error again.
            self.batched = False
            return self._loop

    def _loop(self, positions: Tensor, x: Inputs, y: Tensor) -> tuple[Tensor, Tensor]:
        gradients, values = torch.zeros_like(positions), torch.full_like(positions[:, 0], torch.inf)
        for index, row in enumerate(positions):
            try:
                with torch.enable_grad(), validation(False):
                    value = self.loss(row := row.detach().requires_grad_(), x, y)
                    (gradient,) = torch.autograd.grad(value, row)
            except Exception as error:
                if not is_numerical_fault(error):
                    raise
            else:
                gradients[index], values[index] = gradient, value
        return gradients, values


class _RefuseExports(TorchFunctionMode):
    """Raises if Python reads a tensor's values, which the trace would keep as constants."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if exports_values(func, args, kwargs or {}):
            raise UntraceableError("it reads a tensor's values in Python")
        return func(*args, **(kwargs or {}))


def _trace(loss: Loss, positions: Tensor, x: Inputs, y: Tensor, random: bool) -> Batched:
    """Record the batched gradient as plain operations, to avoid vmap's overhead at each call."""
    randomness = "different" if random else "error"
    function = vmap(grad_and_value(loss), (0, None, None), randomness=randomness)

    def of_tensors(positions: Tensor, y: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
        supply = iter(parts)
        return function(positions, mapped(lambda _: next(supply), x), y)

    with validation(False), warnings.catch_warnings(), _RefuseExports():
        warnings.filterwarnings("ignore", "There is a performance drop")
        run: Any = replayed(of_tensors, [positions, y, *tensors(x)])
    return lambda positions, x, y: run(positions, y, *tensors(x))
