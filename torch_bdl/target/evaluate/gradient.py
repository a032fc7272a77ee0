"""V and ∇V for many particles, from a function that gives V for one."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial

import torch
from torch import Tensor

from torch_bdl.program.backward import backward_on_this_thread
from torch_bdl.program.native.machine import Routine
from torch_bdl.program.native.segments import whole_routine
from torch_bdl.target.base import refuse_faults
from torch_bdl.target.evaluate.backend import Backend, Limit
from torch_bdl.target.evaluate.failures import is_numerical_fault
from torch_bdl.target.evaluate.nan_safe import StrongZeros, culprit
from torch_bdl.target.evaluate.rowwise import Rowwise
from torch_bdl.target.evaluate.shadow import in_float64
from torch_bdl.target.state import no_collection, private_rng, validation

# A typical batch size. `torch.compile` tunes its loops for the first size that it sees.
TYPICAL_ROWS = 256
# The cost of one run of a small Pyro model and its gradient, about a millisecond.
LOOPED_COST = 2_000_000
# Devices from which a value can be read without waiting.
HOSTS = ("cpu",)
# Points this many nats above nearly all starting points have no mass, and no search needs them.
CEILING_MARGIN = 1000.0
# A program of this many steps is much slower in torch than as machine code.
MANY_STEPS = 100


class BatchedGradient:
    """V and ∇V for a batch of particles, by a traced program if possible and otherwise by a loop.

    Rows at which V is finite and ∇V is not are repeated with the NaN-safe backward pass. That pass
    also runs in float64, since overflow is another common cause.

    Args:
        potential: x (dim,) -> V ().
        example: A typical point (dim,).
        validate: Whether torch's distributions check their arguments. V is +∞ where a check fails.
        wide: Whether the program's input and arithmetic are float64, whatever the function uses.
        fastest: The fastest back end to try.

    Attributes:
        retries: Whether such rows are repeated. On a GPU, finding them forces a synchronisation.
        ceiling: The V above which a row is not worth repeating.
        evaluated: The number of rows so far.
        repeated: How many of them were repeated.
        rescued: How many of those then had a gradient.
        suspect: V and x at the point of lowest V that was rejected only because of its gradient.
    """

    def __init__(
        self,
        potential: Callable[[Tensor], Tensor],
        example: Tensor,
        validate: bool,
        wide: bool = False,
        fastest: Backend = Backend.MACHINE_CODE,
    ) -> None:
        self.potential = potential
        self.validate = validate
        self.example, self.wide = example, wide
        self.retries, self.ceiling = example.device.type in HOSTS, math.inf
        self.evaluated = self.repeated = self.rescued = 0
        self._variants: dict[bool, Rowwise] = {}
        # The last point where the program's V was not finite, and the last that an audit has seen.
        self._refused = self._audited = example.double() if wide else example
        self.suspect = self._refused.new_tensor(math.inf), self._refused
        self._recent = self._refused.new_empty(0, len(example)), self._refused.new_empty(0)
        self.rows = self._traced(nan_safe=False, wide=wide, fastest=fastest)

    def _traced(self, nan_safe: bool, wide: bool, fastest: Backend) -> Rowwise:
        one, like = partial(self._one, nan_safe=nan_safe), (self.example[0], self.example)
        with private_rng(), no_collection():
            return Rowwise(one, self.example, like=like, wide=wide, fastest=fastest)

    def in_float64(self, nan_safe: bool = False) -> Rowwise:
        """Return `rows` in float64, on the same back end. It is traced when first needed."""
        if nan_safe not in self._variants:
            wide = not self.example.is_mps  # which has no float64
            self._variants[nan_safe] = self._traced(nan_safe, wide, self.rows.limit.backend)
        return self._variants[nan_safe]

    def step_down(self, limit: Limit) -> None:
        for rows in (self.rows, *self._variants.values()):
            rows.step_down(limit)

    @property
    def batched(self) -> bool:
        return self.rows.backend > Backend.LOOP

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
            nan_safe = self.in_float64(nan_safe=True)
            wide, repeated = (part.to(gradients) for part in nan_safe(x[rows]))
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
        self._refused = x[row][0].where(found, self._refused)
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
        rows, notes, reason = self.rows, [], self.rows.limit.reason
        is_long = rows.program is not None and len(rows.program.steps) > MANY_STEPS
        if is_long and rows.backend < rows.limit.backend:
            reason = "of its size, its dtypes or its operations"
        if not self.batched:
            notes.append(f"The model ran for one particle at a time, because {reason}.")
        elif reason:
            notes.append(
                f"The gradient ran in torch, which is slower than machine code, because {reason}."
            )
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

    def newly_refused(self) -> Tensor:
        """Return the last point where the program's V was not finite, if no audit saw it."""
        is_new, self._audited = self._refused is not self._audited, self._refused
        return self._refused.unsqueeze(0)[: int(is_new)]

    def own_values(self, points: Tensor, wide: bool = False) -> tuple[Tensor, ...]:
        """Return V and ∇V from the function itself, at points (N, dim)."""
        if not wide:
            return self.rows.loop(points)

        def joined(x: Tensor) -> Tensor:
            value, gradient = self._one(x)
            return torch.cat([value.unsqueeze(0), gradient])

        table = torch.stack([in_float64(joined, x) for x in points.to(self.example.dtype)])
        return table[:, 0], table[:, 1:]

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
            with backward_on_this_thread(), StrongZeros() if nan_safe else nullcontext():
                (gradient,) = torch.autograd.grad(value, x, materialize_grads=True)
        return value.detach(), gradient

    def finite_among(self, points: Tensor, count: int) -> Tensor:
        """Return up to `count` of `points` with finite V."""
        for candidates in (points[:count], points):
            finite = candidates[self(candidates)[0].isfinite()]
            if len(finite):
                break
        return finite[:count]


def _all_finite(potentials: Tensor, gradients: Tensor) -> bool:
    return math.isfinite(gradients.sum().item() + potentials.sum().item())
