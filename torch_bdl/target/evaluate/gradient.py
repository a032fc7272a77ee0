"""V and ∇V for many particles, from a function that gives V for one."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial

import torch
from torch import Tensor

from torch_bdl.program.native.machine import Routine
from torch_bdl.program.native.segments import whole_routine
from torch_bdl.target.base import refuse_faults
from torch_bdl.target.evaluate import audit
from torch_bdl.target.evaluate.nan_safe import StrongZeros, culprit
from torch_bdl.target.evaluate.rowwise import Rowwise, is_numerical_fault
from torch_bdl.target.evaluate.shadow import in_float64
from torch_bdl.target.state import no_collection, private_rng, validation

# Relative errors that are accepted as rounding. They allow for a model that uses float32.
POTENTIAL_TOLERANCE, GRADIENT_TOLERANCE = 1e-4, 1e-3
# Also accepted: this multiple of the change in the model's own values over these relative steps.
MAGNIFICATION, NUDGES = 10, (2e-7, -2e-7, 5e-7, -5e-7)
# A typical batch size. `torch.compile` tunes its loops for the first size that it sees.
TYPICAL_ROWS = 256
# The cost of one run of a small Pyro model and its gradient, about a millisecond.
LOOPED_COST = 2_000_000
# Devices from which a value can be read without waiting.
HOSTS = ("cpu",)
# An audit uses at most this many points. For a long program, points × steps is limited too.
MAX_AUDIT_POINTS, MAX_AUDIT_STEPS = 16, 4000
# Points this many nats above nearly all starting points have no mass, and no search needs them.
CEILING_MARGIN = 1000.0
# A program of this many steps is much slower in torch than as machine code.
MANY_STEPS = 100
# The `fallback_reason` when machine code fails a check. It follows "machine code" in a note.
DIFFERED = "that gave other values than the model itself"


class BatchedGradient:
    """V and ∇V for a batch of particles, by a traced program if possible and otherwise by a loop.

    Rows at which V is finite and ∇V is not are repeated with the NaN-safe backward pass. That pass
    also runs in float64, since overflow is another common cause.

    Args:
        potential: x (dim,) -> V ().
        example: A typical point (dim,).
        validate: Whether torch's distributions check their arguments. V is +∞ where a check fails.
        wide: Whether the program's input and arithmetic are float64, whatever the function uses.
        native: Whether the program may run as machine code.

    Attributes:
        retries: Whether such rows are repeated. On a GPU, finding them forces a synchronisation.
        ceiling: The V above which a row is not worth repeating.
        evaluated: The number of rows so far.
        repeated: How many of them were repeated.
        rescued: How many of those then had a gradient.
        suspect: V and x at the point of lowest V that was rejected only because of its gradient.
        refused: The last point where the program's V was not finite.
    """

    def __init__(
        self,
        potential: Callable[[Tensor], Tensor],
        example: Tensor,
        validate: bool,
        wide: bool = False,
        native: bool = True,
    ) -> None:
        self.potential = potential
        self.validate = validate
        self.example, self.wide = example, wide
        self.retries, self.ceiling = example.device.type in HOSTS, math.inf
        self.evaluated = self.repeated = self.rescued = 0
        self._variants: dict[bool, Rowwise] = {}
        self.refused = self._audited = example.double() if wide else example
        self.suspect = self.refused.new_tensor(math.inf), self.refused
        self._recent = self.refused.new_empty(0, len(example)), self.refused.new_empty(0)
        self.rows = self._traced(False, wide, native)

    def _traced(self, nan_safe: bool, wide: bool, native: bool) -> Rowwise:
        one, like = partial(self._one, nan_safe=nan_safe), (self.example[0], self.example)
        with private_rng(), no_collection():
            return Rowwise(one, self.example, False, like, wide, native)

    def _in_float64(self, nan_safe: bool) -> Rowwise:
        """Return `rows` in float64, on the same back end. It is traced when first needed."""
        if nan_safe not in self._variants:
            wide = not self.example.is_mps  # which has no float64
            rows = self._traced(nan_safe, wide, self.rows.fallback_reason != DIFFERED)
            rows.program = rows.program if self.batched else None
            self._variants[nan_safe] = rows
        return self._variants[nan_safe]

    @property
    def batched(self) -> bool:
        return self.rows.program is not None

    @property
    def costs(self) -> tuple[int, int]:
        """`Target.cost` and `Target.overhead`."""
        program = self.rows.program
        if program is None or self.rows.has_many_branches:
            return LOOPED_COST, 0
        return program.cost, program.overhead

    @property
    def routine(self) -> Routine | None:
        """The program as one machine code routine from x to V and ∇V, if it is one."""
        program = self.rows.running
        return None if program is None or program.branch else whole_routine(program)

    def count(self, rows: int) -> None:
        self.evaluated += rows

    def repeats_below(self, lowest: float) -> float:
        """Return the V below which a row with no gradient is repeated, given a batch's lowest V."""
        # A whole batch may lie above the ceiling, for example near a poor `initial_params`.
        return max(lowest + CEILING_MARGIN, self.ceiling)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        failures = self.rows.failures.count
        potentials, gradients = self.rows(x)
        self.evaluated += x.shape[0]
        if not x.shape[0] or (x.device.type in HOSTS and _all_finite(potentials, gradients)):
            return potentials, gradients
        if self.retries and len(rows := self._worth_repeating(potentials, gradients)):
            wide, repeated = (part.to(gradients) for part in self._in_float64(True)(x[rows]))
            rescued = repeated.isfinite().all(1)
            # Rows still without a gradient are rejected. Give them the higher of the two V, so that
            # rounding cannot make them look like points of high density.
            highest = potentials[rows].maximum(wide)
            potentials[rows], gradients[rows] = potentials[rows].where(rescued, highest), repeated
            self.repeated += len(rows)
            self.rescued += int(rescued.sum())
            if _all_finite(potentials, gradients):
                return potentials, gradients
        checked, gradients = refuse_faults(potentials, gradients)
        finite, inside = potentials.isfinite(), x.isfinite().all(1)
        lowest, row = potentials.where(finite & checked.isinf(), math.inf).min(0, keepdim=True)
        better = lowest[0] < self.suspect[0]
        self.suspect = lowest[0].minimum(self.suspect[0]), x[row][0].where(better, self.suspect[1])
        found, row = (inside & ~finite).max(0, keepdim=True)
        self.refused = x[row][0].where(found, self.refused)
        if self.rows.failures.count > failures:
            self.keep_recent(x, checked)
        return checked, gradients

    def _worth_repeating(self, potentials: Tensor, gradients: Tensor) -> Tensor:
        """Return the indices of the rows whose V is finite and low enough, but whose ∇V is not."""
        potentials = potentials.nan_to_num(math.inf, math.inf, math.inf)
        limit = self.repeats_below(float(potentials.min()))
        wanted = potentials.isfinite() & (potentials <= limit) & ~gradients.isfinite().all(1)
        return wanted.nonzero().squeeze(1)

    def raise_ceiling(self, starts: Tensor) -> None:
        """Put the ceiling well above nearly all of these starting points (N, dim)."""
        potentials = self.rows(starts)[0].double()
        if len(potentials := potentials[potentials.isfinite()]):
            ceiling = float(potentials.quantile(0.9)) + CEILING_MARGIN + starts.shape[1]
            self.ceiling = ceiling if math.isinf(self.ceiling) else max(ceiling, self.ceiling)

    def keep_recent(self, x: Tensor, potentials: Tensor) -> None:
        """Keep the latest points (N, dim) and their V, as starting points for `fails_below`."""
        pairs = zip((x, potentials), self._recent, strict=True)
        x, potentials = (torch.cat([new.to(old), old])[: 4 * TYPICAL_ROWS] for new, old in pairs)
        self._recent = x, potentials

    def culprit(self, x: Tensor, level: float = math.inf) -> str:
        """Name the operation with no finite gradient at x (dim,), if V there is below `level`."""
        x = x.to(self.example.dtype)
        with suppress(Exception), private_rng(), validation(False):
            if self.own_potentials(x.unsqueeze(0), wide=True) < level:
                return culprit(self.potential, x)
        return ""

    def fails_below(self, level: float) -> bool:
        """Whether a solver has failed right next to points where V is below `level`."""

        def value(x: Tensor) -> float:
            with suppress(Exception):
                potential = self._one(x.to(self.example.dtype))[0]
                return float(potential.nan_to_num(torch.finfo(potential.dtype).max))
            return math.inf

        x, potentials = self._recent
        with private_rng():
            return self.rows.failures.reach_below(level, x[potentials < level], value)

    @property
    def notes(self) -> list[str]:
        """Name each fallback that was used."""
        rows, notes = self.rows, []
        slower = "The gradient ran in torch, which is slower than machine code"
        if rows.program is None:
            notes.append(f"The model ran for one particle at a time, because {rows.obstacle}.")
        elif rows.fallback_reason:
            notes.append(f"{slower} {rows.fallback_reason}.")
        elif (
            rows.backend == "torch" and self.example.is_cpu and len(rows.program.steps) > MANY_STEPS
        ):
            notes.append(f"{slower}, because of its size, its dtypes or its operations.")
        if rows.program is not None and rows.looped:
            notes.append(
                f"The model ran for one particle at a time at {rows.looped:,} of "
                f"{self.evaluated:,} points, where no batched program applied."
            )
        if self.repeated:
            notes.append(
                f"The gradient was not finite at {self.repeated:,} of {self.evaluated:,} points, "
                f"which were repeated with the NaN-safe backward pass. That gave {self.rescued:,} "
                "of them a gradient."
            )
        if rows.failures.count:
            notes.append(
                f"The model raised an error at {rows.failures.count:,} points, which were "
                f"rejected. The last was {rows.failures.message}."
            )
        return notes

    def audit(self, x: Tensor, typical: Tensor, settled: bool, generator: torch.Generator) -> None:
        """Compare the program with the function near x (N, dim), and fall back if they differ.

        `typical` and `settled` are as for `audit.differ`.
        """
        if self.rows.program is None:
            return
        count = self._audit_size if settled else max(1, self._audit_size // 3)
        points = audit.varied(x, count, generator)
        if self.refused is not self._audited:
            points, self._audited = torch.cat([points, self.refused.unsqueeze(0)]), self.refused

        def program(rows: Tensor, wide: bool = False) -> Tensor:
            potentials = (self._in_float64(False) if wide else self.rows)(rows)[0]
            return potentials.nan_to_num(math.inf, math.inf, math.inf).double().cpu()

        wide = partial(program, wide=True), partial(self.own_potentials, wide=True)
        versions = audit.Versions(program, self.own_potentials, *wide)
        # Ignore errors: the model may raise anything at far points that no particle would visit.
        with suppress(Exception), private_rng():
            while self.batched and audit.differ(versions, typical, points, settled):
                self._fall_back()

    @property
    def _audit_size(self) -> int:
        assert self.rows.program is not None
        return max(2, min(MAX_AUDIT_POINTS, MAX_AUDIT_STEPS // len(self.rows.program.steps)))

    def _fall_back(self) -> None:
        """Go from machine code to torch, or from there to the loop."""
        self._variants = {}
        if not self.rows.stay_in_torch(DIFFERED):
            self.give_up("its batched form gave other values than the model itself")

    def give_up(self, obstacle: str) -> None:
        """Drop the program, and loop over the particles from now on."""
        self.rows.program, self.rows.obstacle, self.rows.fallback_reason = None, obstacle, ""
        self._variants = {}

    def own_potentials(self, points: Tensor, wide: bool = False) -> Tensor:
        """Return V from the function itself, in the form that `audit.Potentials` describes."""

        def at(x: Tensor) -> float:
            x = x.detach().requires_grad_()
            try:
                value = float(
                    (in_float64(self.potential, x) if wide else self.potential(x)).detach()
                )
            except Exception as error:
                return math.inf if is_numerical_fault(error) else math.nan
            return value if math.isfinite(value) else math.inf

        with validation(self.validate), torch.enable_grad():
            return torch.tensor([*map(at, points)], dtype=torch.float64, device="cpu")

    def _one(self, x: Tensor, nan_safe: bool = False) -> tuple[Tensor, Tensor]:
        with validation(self.validate), torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self.potential(x)
            if not value.requires_grad:
                return value, torch.zeros_like(x)
            with StrongZeros() if nan_safe else nullcontext():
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
            expected = self._reference_values(points)
            if not torch.allclose(
                self._reference_values(points[:1])[0, 0], expected[0, 0], 1e-6, 1e-6
            ):
                raise ValueError(
                    "The model gave two different densities at the same point, so it draws random "
                    "numbers outside pyro.sample or keeps state between calls. Make it "
                    "deterministic: for dropout, call module.eval()."
                )
            while self.batched and not self._agrees(points, expected):
                self._fall_back()

    def discrepancy(self, points: Tensor) -> float:
        """Return how much the program's V differs from the function's own, up to a constant."""
        if not self.batched:
            return 0.0
        points = points[: self._audit_size]
        with private_rng():
            own = self.own_potentials(points)
        gaps = self(points)[0].double().cpu() - own.nan_to_num(1e300, 1e300)
        return float(gaps.max() - gaps.min())

    def agrees(self, points: Tensor) -> bool:
        """Whether there is a program, and it gives the function's own values at `points`."""
        with private_rng():
            return self.batched and self._agrees(points, self._reference_values(points))

    def _reference_values(self, points: Tensor) -> Tensor:
        """Return the function's own V and ∇V as a `_table`, with NaN for a non-finite gradient."""
        potentials, gradients = self.rows.loop(points)
        finite = potentials.isfinite()
        gradients = gradients.where(gradients.isfinite().all(1, keepdim=True), math.nan)
        return _table(potentials.where(finite, math.inf), gradients.where(finite.unsqueeze(1), 0))

    def _agrees(self, points: Tensor, expected: Tensor) -> bool:
        """Whether the program's V and ∇V equal `expected`, up to rounding."""
        found = _table(*self(points))
        error = (found - expected).abs().nan_to_num()
        error[expected[:, 1].isnan() & (found[:, 0] >= 1e300)] = 0  # rejected for its gradient
        potentials, gradients = expected.nan_to_num().abs().split([1, points.shape[1]], 1)
        allowed = (
            GRADIENT_TOLERANCE * (1 + gradients.amax(1, keepdim=True)).expand_as(error).clone()
        )
        allowed[:, :1] = POTENTIAL_TOLERANCE * (1 + potentials.where(potentials < 1e300, 0))
        # An ill-conditioned model magnifies rounding. Its values next to a point show by how much.
        for step in NUDGES:
            if (error <= allowed).all():
                return True
            nearby = self._reference_values(points + step * (1 + points.abs()))
            allowed = allowed.maximum(MAGNIFICATION * (nearby - expected).abs().nan_to_num())
        return bool((error <= allowed).all())

    def compile(self, points: Tensor) -> None:
        """Pass the program through `torch.compile`, unless it is machine code already."""
        program = self.rows.program
        if program is None or program is not self.rows.running:
            return
        plain = program.run, program.threaded
        try:
            program.compile()
            program(points[:1].expand(TYPICAL_ROWS, -1))
            if self.agrees(points):
                return
            reason = "the compiled gradient differs from the plain one"
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
        program.run, program.threaded = plain
        warnings.warn(
            f"jit_compile=True has no effect, because torch.compile failed: {reason}. "
            "On a CPU it needs a C++ compiler.",
            stacklevel=2,
        )


def _all_finite(potentials: Tensor, gradients: Tensor) -> bool:
    return math.isfinite(gradients.sum().item() + potentials.sum().item())


def _table(potentials: Tensor, gradients: Tensor) -> Tensor:
    """Return V and ∇V side by side, shape (N, 1 + dim), with 1e300 for +∞."""
    return torch.cat([potentials.unsqueeze(1), gradients], 1).double().clamp(max=1e300)
