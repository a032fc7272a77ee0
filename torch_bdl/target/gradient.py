"""V and ∇V for many particles, from a function that gives V for one."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress

import torch
from torch import Tensor

from torch_bdl.target import audit
from torch_bdl.target.base import refuse_faults
from torch_bdl.target.mending import StrongZeros
from torch_bdl.target.rowwise import Rowwise, is_numerical_fault
from torch_bdl.target.state import private_rng, validation

# The relative errors that pass as rounding, which a model may do in single precision.
POTENTIAL_TOLERANCE, GRADIENT_TOLERANCE = 1e-4, 1e-3
# So does this multiple of the change in the model's own values over steps of these relative sizes.
MAGNIFICATION, NUDGES = 10, (2e-7, -2e-7, 5e-7, -5e-7)
# The compiler lays out its loops for the size that it sees first.
TYPICAL_ROWS = 256
# One run of a small Pyro model and its gradient, about a millisecond.
LOOPED_COST = 2_000_000
# Devices from which a value can be read without waiting.
HOSTS = ("cpu",)
# An audit runs the model at so many points, or for so many steps of its program in all.
AUDITED, AUDITED_STEPS = 8, 2000
DIFFERED = "that gave other values than the model itself"


class BatchedGradient:
    """The sampler's `Potential`, by a traced program where one can be made.

    Args:
        potential: x (dim,) -> V ().
        example: A typical point (dim,).
        validate: Whether torch's distributions check their arguments. V is +∞ where they object.
        wide: Whether the program takes and computes in float64, whatever the function does.
        mended: Whether the backward pass has `StrongZeros`, which costs more.
        native: Whether the program may run as machine code.

    Attributes:
        suspect: V and x at the lowest point yet where V was finite and ∇V was not.
        refused: The last point where the program's V was not finite.
    """

    def __init__(
        self,
        potential: Callable[[Tensor], Tensor],
        example: Tensor,
        validate: bool,
        wide: bool = False,
        mended: bool = False,
        native: bool = True,
    ) -> None:
        self.potential = potential
        self.validate = validate
        self.example, self.mended = example, mended
        self.refused = self._audited = example.double() if wide else example
        self.suspect = self.refused.new_tensor(math.inf), self.refused
        with private_rng():
            self.rows = Rowwise(self._one, example, False, (example[0], example), wide, native)

    @property
    def batched(self) -> bool:
        return self.rows.program is not None

    @property
    def costs(self) -> tuple[int, int]:
        """`Target.cost` and `Target.overhead`."""
        program = self.rows.program
        if program is None or self.rows.wayward:
            return LOOPED_COST, 0
        return program.cost, program.overhead

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        potentials, gradients = self.rows(x)
        if not x.shape[0] or (
            x.device.type in HOSTS
            and math.isfinite(gradients.sum().item() + potentials.sum().item())
        ):
            return potentials, gradients
        sound, gradients = refuse_faults(potentials, gradients)
        finite, inside = potentials.isfinite(), x.isfinite().all(1)
        lowest, row = potentials.where(finite & sound.isinf(), math.inf).min(0, keepdim=True)
        better = lowest[0] < self.suspect[0]
        self.suspect = lowest[0].minimum(self.suspect[0]), x[row][0].where(better, self.suspect[1])
        found, row = (inside & ~finite).max(0, keepdim=True)
        self.refused = x[row][0].where(found, self.refused)
        return sound, gradients

    def mend(self) -> "BatchedGradient | None":
        """Return the same with `StrongZeros`, if that gives the suspect a gradient."""
        if self.mended or self.suspect[0].isinf():
            return None
        with suppress(Exception), private_rng():
            if self._one(self.suspect[1], True)[1].isfinite().all():
                return self.mended_twin()
        return None

    def mended_twin(self) -> "BatchedGradient":
        native = not self.rows.setback
        twin = BatchedGradient(self.potential, self.example, self.validate, False, True, native)
        twin.rows.setback = twin.rows.setback or self.rows.setback
        return twin

    def audit(self, x: Tensor, level: float, generator: torch.Generator) -> None:
        """Compare the program with the function round x (N, dim), where V is near `level`."""
        if self.rows.program is None:
            return
        points = audit.varied(x, self._affordable, generator)
        if self.refused is not self._audited:
            points, self._audited = torch.cat([points, self.refused.unsqueeze(0)]), self.refused

        def program(rows: Tensor) -> Tensor:
            return self.rows(rows)[0].nan_to_num(math.inf, math.inf, math.inf)

        # Out there the model may raise anything, though no particle would ever have gone there.
        with suppress(Exception), private_rng():
            while self.batched and audit.differ(program, self._plain, points, level):
                self._step_back()

    @property
    def _affordable(self) -> int:
        assert self.rows.program is not None
        return max(1, min(AUDITED, AUDITED_STEPS // len(self.rows.program.steps)))

    def _step_back(self) -> None:
        """Go from machine code to torch, or from there to the loop."""
        if not self.rows.stay_in_torch(DIFFERED):
            self.give_up("its batched form gave other values than the model itself")

    def give_up(self, obstacle: str) -> None:
        self.rows.program, self.rows.obstacle, self.rows.setback = None, obstacle, ""

    def _plain(self, x: Tensor) -> float:
        try:
            with validation(self.validate), torch.enable_grad():
                value = float(self.potential(x.detach().requires_grad_()).detach())
        except Exception as error:
            return math.inf if is_numerical_fault(error) else math.nan
        return value if math.isfinite(value) else math.inf

    def _one(self, x: Tensor, mended: bool = False) -> tuple[Tensor, Tensor]:
        with validation(self.validate), torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self.potential(x)
            if not value.requires_grad:
                return value, torch.zeros_like(x)
            with StrongZeros() if mended or self.mended else nullcontext():
                (gradient,) = torch.autograd.grad(value, x, materialize_grads=True)
        return value.detach(), gradient

    def finite_among(self, points: Tensor, count: int) -> Tensor:
        """Return up to `count` of `points` with finite V."""
        for candidates in (points[:count], points):
            finite = candidates[self(candidates)[0].isfinite()]
            if len(finite):
                break
        return finite[:count]

    def verify(self, points: Tensor) -> None:
        """Compare the program with the function itself at `points`, and drop it if they differ."""
        with private_rng():
            expected = self._exact(points)
            if not torch.allclose(self._exact(points[:1])[0, 0], expected[0, 0], 1e-6, 1e-6):
                raise ValueError(
                    "The model gave two densities at one point, so it draws random numbers outside "
                    "pyro.sample or keeps state. Remove that: for dropout, call module.eval()."
                )
            while self.batched and not self._agrees(points, expected):
                self._step_back()

    def discrepancy(self, points: Tensor) -> float:
        """Return how much the program's V and the function's own differ, but for a constant."""
        if not self.batched:
            return 0.0
        points = points[: 1 + self._affordable]
        with private_rng():
            own = torch.tensor([*map(self._plain, points)], dtype=torch.float64, device="cpu")
        gaps = self(points)[0].double().cpu() - own.nan_to_num(1e300, 1e300)
        return float(gaps.max() - gaps.min())

    def agrees(self, points: Tensor) -> bool:
        """Whether there is a program, and it gives the function's own values at `points`."""
        with private_rng():
            return self.batched and self._agrees(points, self._exact(points))

    def _exact(self, points: Tensor) -> Tensor:
        return _table(*refuse_faults(*self.rows.loop(points)))

    def _agrees(self, points: Tensor, expected: Tensor) -> bool:
        """Whether the program's V and ∇V are `expected`, but for rounding."""
        error = (_table(*self(points)) - expected).abs()
        potentials, gradients = expected.abs().split([1, points.shape[1]], 1)
        allowed = (
            GRADIENT_TOLERANCE * (1 + gradients.amax(1, keepdim=True)).expand_as(error).clone()
        )
        allowed[:, :1] = POTENTIAL_TOLERANCE * (1 + potentials.where(potentials < 1e300, 0))
        # An ill-conditioned model magnifies rounding. Its values next to a point show by how much.
        for step in NUDGES:
            if (error <= allowed).all():
                return True
            nearby = self._exact(points + step * (1 + points.abs()))
            allowed = allowed.maximum(MAGNIFICATION * (nearby - expected).abs())
        return bool((error <= allowed).all())

    def compile(self, points: Tensor) -> None:
        """Pass the program through `torch.compile`, unless it is machine code already."""
        program = self.rows.program
        if program is None or program is not self.rows.running:
            return
        plain = program.run
        try:
            program.compile()
            program(points[:1].expand(TYPICAL_ROWS, -1))
            if self.agrees(points):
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


def _table(potentials: Tensor, gradients: Tensor) -> Tensor:
    """Return V and ∇V side by side, shape (N, 1 + dim), with finite numbers only."""
    return torch.cat([potentials.unsqueeze(1), gradients], 1).double().clamp(max=1e300)
