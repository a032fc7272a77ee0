"""V and ∇V for many particles, from a function that gives V for one."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torch_bdl.target.base import refuse_faults
from torch_bdl.target.rowwise import Rowwise
from torch_bdl.target.state import private_rng, validation


class BatchedGradient:
    """The sampler's `Potential`, by a traced program where one can be made.

    Args:
        potential: x (dim,) -> V ().
        example: A point (dim,) at which it does not raise.
        validate: Whether torch's distributions check their arguments. V is +∞ where they object.
    """

    def __init__(
        self, potential: Callable[[Tensor], Tensor], example: Tensor, validate: bool
    ) -> None:
        self.potential = potential
        self.validate = validate
        with private_rng():
            self.rows = Rowwise(self._one, example)

    @property
    def batched(self) -> bool:
        return self.rows.program is not None

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return refuse_faults(*self.rows(x))

    def _one(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with validation(self.validate), torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self.potential(x)
            if not value.requires_grad:
                return value, torch.zeros_like(x)
            (gradient,) = torch.autograd.grad(value, x, materialize_grads=True)
        return value.detach(), gradient

    def verify(self, points: Tensor) -> None:
        """Compare the program with the function itself at `points`, and drop it if they differ."""
        with private_rng():
            expected = refuse_faults(*self.rows.loop(points))
            again = refuse_faults(*self.rows.loop(points[:1]))
            if not _agree(again, (expected[0][:1], expected[1][:1])):
                raise ValueError(
                    "The model gave two densities at one point, so it draws random numbers outside "
                    "pyro.sample or keeps state. Remove that: for dropout, call module.eval()."
                )
            if self.batched and not _agree(self(points), expected):
                self.rows.program = None
                self.rows.obstacle = "its batched form gave other values than the model itself"
        if not self.batched:
            warnings.warn(
                f"The model cannot be batched, because {self.rows.obstacle}. It is run for one "
                "particle at a time, which is often 100 times slower. To batch it, keep latent "
                "values in tensors, and choose between them with torch.where.",
                stacklevel=2,
            )

    def compile(self, points: Tensor) -> None:
        """Pass the program through `torch.compile`, or warn that this cannot be done."""
        program = self.rows.program
        if program is None:
            return
        plain, expected = program.run, self(points)
        try:
            program.run = torch.compile(plain, dynamic=True)
            if _agree(refuse_faults(*program(points)), expected):
                return
            reason = "the compiled gradient differs from the plain one"
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
        program.run = plain
        warnings.warn(
            f"jit_compile=True has no effect, because torch.compile failed: {reason}. "
            "On a CPU it needs a C++ compiler.",
            stacklevel=2,
        )


def _agree(found: tuple[Tensor, Tensor], expected: tuple[Tensor, Tensor]) -> bool:
    """Whether V and ∇V are equal but for rounding, which a model may do in single precision."""
    finite = expected[0].isfinite()
    if not torch.equal(found[0].isfinite(), finite):
        return False
    potentials, gradients = (field[finite] for field in expected)
    potential_error = (found[0][finite] - potentials).abs() / (1 + potentials.abs())
    gradient_error = (found[1][finite] - gradients).abs() / (1 + gradients.abs().amax(1, True))
    return bool((potential_error < 1e-3).all() and (gradient_error < 1e-2).all())
