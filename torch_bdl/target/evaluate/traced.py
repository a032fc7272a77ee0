"""A target whose potential is written for one particle, and batched by tracing it."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.core.centring import Centring
from torch_bdl.problem import Problem
from torch_bdl.program import Program
from torch_bdl.target.base import Target, refuse_faults
from torch_bdl.target.evaluate import check, differences
from torch_bdl.target.evaluate.backend import Backend, Limit
from torch_bdl.target.evaluate.bottleneck import bottleneck_notes
from torch_bdl.target.evaluate.framed import Framed, Recentred
from torch_bdl.target.evaluate.gradient import TYPICAL_ROWS, BatchedGradient
from torch_bdl.target.evaluate.zero_density import is_zero_density
from torch_bdl.target.sites import Site
from torch_bdl.target.state import private_rng
from torch_bdl.warmup.basins.levels import level_range

# Points at which the batched potential is compared with the one that the user wrote.
CHECKS = 3
# Starting points used to find which paths the model takes, and whether its gradient can be NaN.
PILOT = 32
# Particles that an audit looks at when the model runs in a loop.
LOOPED_AUDIT = 8
# Warn if more than this fraction of starting points have a finite density but a NaN gradient.
# The sampler rejects those points, so a mode among them would be missed.
MAX_NAN_GRADIENT_FRACTION = 0.02
# The bits of `form`. They are saved in checkpoints.
NAN_SAFE, STEPPED_DOWN = 1, {Backend.LOOP: 2, Backend.TORCH: 4}


class TracedTarget(Target):
    """The base of `ModelTarget` and `FunctionTarget`: checks, fallbacks and frames."""

    sites: list[Site]
    gradient: BatchedGradient
    _frames: tuple[Framed, ...] = ()
    _nan_start: Tensor | None = None  # a start with finite V and NaN gradient, if those are common
    _nan_safe_form = _nan_safe_start = _verified = False
    _missing: differences.Missing | None = None
    _timed: tuple[Program | None, list[str]] = None, []  # the program last timed, and its notes

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient(x)

    @cached_property
    def epsilons(self) -> Tensor:
        per_site = [torch.full((site.size,), torch.finfo(site.dtype).eps) for site in self.sites]
        return torch.cat(per_site).to(self.device, self.dtype)

    def in_frame(self, wide: bool, centring: Centring | None) -> Problem | None:
        if not wide and centring is None:
            return self
        # A recentred potential is built from the model anew, so it would have no differences.
        if not self.batched or (self._missing and centring is not None):
            return None
        maps = None if centring is None else self._recentred(centring)
        if maps is None and centring is not None:
            return None
        framed = Framed.build(self, self.gradient, self._checked, maps, wide)
        if framed is not None:
            self._frames = (*self._frames, framed)
        return framed

    def _recentred(self, centring: Centring) -> Recentred | None:
        return None

    def probe(self) -> Tensor:
        """Never use machine code: rounding can be large here, and must match a stored run's."""
        with self.gradient.rows.in_torch():
            potentials, gradients = self.gradient.rows(self.probe_points())
        # Stored probes are +∞ at a NaN gradient, unless the start needed the NaN-safe pass.
        return refuse_faults(potentials, gradients.zero_() if self._nan_safe_start else gradients)[
            0
        ]

    def rounding_error(self, point: Tensor) -> float:
        with private_rng():
            exact = self.gradient.own_potentials(point, wide=True)
        return float((self(point)[0].double().cpu() - exact).nan_to_num(0, 0, 0))

    def is_zero_at(self, x: Tensor) -> bool:
        return is_zero_density(self.gradient.potential, x)

    def discrepancy(self, x: Tensor) -> float:
        return check.discrepancy(self.gradient, x)

    @property
    def machine_code(self) -> BatchedGradient:
        return self.gradient

    @property
    def backend(self) -> str:
        return self.gradient.rows.backend.label

    @property
    def form(self) -> int:
        backend, reason = self.gradient.rows.limit
        return NAN_SAFE * self._nan_safe_form + (STEPPED_DOWN[backend] if reason else 0)

    def adopt(self, form: int) -> None:
        if form & NAN_SAFE:
            self._nan_safe_form = self.gradient.retries = True
        for backend, bit in STEPPED_DOWN.items():
            if form & bit:
                reason = "a faster form failed in the stored run or in another process"
                self.gradient.step_down(Limit(backend, reason))
        self._update_backend()

    @property
    def notes(self) -> list[str]:
        notes = [*self.gradient.notes, *(note for frame in self._frames for note in frame.notes)]
        notes += self._bottleneck_notes()
        return (
            [self._missing.message, *notes] if self._missing and self._missing.replaced else notes
        )

    def _bottleneck_notes(self) -> list[str]:
        """Time each program only once, so that all reports of a run agree."""
        program = self.gradient.rows.running
        if program is not self._timed[0]:
            notes = bottleneck_notes(program, self.gradient.example) if program else []
            self._timed = program, notes
        return self._timed[1]

    @property
    def _gradients(self) -> list[BatchedGradient]:
        return [self.gradient, *(frame.gradient for frame in self._frames)]

    def audit(self, x: Tensor, generator: torch.Generator) -> None:
        if not self.gradient.batched:  # Each row is expensive, and only their typical V is needed.
            x = x[:: max(1, len(x) // LOOPED_AUDIT)]
        potentials, gap = self(x)[0], 3 * level_range(self.dim)
        x, potentials = x[potentials.isfinite()], potentials[potentials.isfinite()]
        if not len(x):
            return
        self.gradient.keep_recent(x, potentials)
        low, middle, high = potentials.double().quantile(x.new_tensor([0.1, 0.5, 0.9]).double())
        typical = x[(potentials - low).abs().argmin()]
        check.audit_near(self.gradient, x, typical, bool(middle - low < gap), generator)
        # On a GPU, retries are off until a point whose V is near the particles' lacks a gradient.
        # Turning them on changes `form`, which restarts warm-up.
        if not self.gradient.retries and any(g.suspect[0] < high + gap for g in self._gradients):
            self._nan_safe_form = self.gradient.retries = True
            self.gradient.suspect = x.new_tensor(math.inf), typical
            self._frames = ()
        self._update_backend()

    def warnings_at(self, level: float) -> list[str]:
        level += level_range(self.dim)
        found = [self._missing.message] if self._missing and not self._missing.replaced else []
        names = [g.culprit(g.suspect[1], level) for g in self._gradients if g.suspect[0] < level]
        if self._nan_start is not None:
            names.append(self.gradient.culprit(self._nan_start))
        if name := next(filter(None, names), ""):
            found.append(
                f"The gradient of {name} is NaN or infinite at points where the density is finite. "
                "Those points were rejected, so a part of the posterior may be missing. Keep that "
                "operation's input within its range, as in x.clamp(min=1e-12).sqrt(), or correct "
                "its backward()."
            )
        if failing := next((g for g in self._gradients if g.fails_below(level)), None):
            found.append(
                f"The model raised {failing.rows.failures.message} next to points of high density. "
                "Points where it raised were rejected, so a part of the posterior may be missing. "
                "Use a solver or tolerances that work there, or exclude that region in the prior."
            )
        return found

    def _set_up(
        self,
        potential: Callable[[Tensor], Tensor],
        example: Tensor,
        validate: bool,
        given: Tensor | None,
    ) -> Tensor:
        """Trace and check `potential`. Return the few points at which it was checked.

        Args:
            given: The user's particles (N, dim). Without them, starting points are checked.
        """
        generator = torch.Generator(self.device).manual_seed(0)
        self.gradient = BatchedGradient(potential, example, validate)
        self._choose_initial()
        pilot = self._verified_pilot(given, generator)
        epsilon = float(self.epsilons.max())
        self._missing = missing = differences.missing_gradient(
            self.gradient, pilot[:CHECKS], self.sites, epsilon
        )
        if missing is not None:
            warnings.warn(missing.message, stacklevel=2)
        if missing is not None and missing.replaced:
            potential = differences.with_differences(potential, missing.columns, example, epsilon)
            self.gradient, self._verified = BatchedGradient(potential, example, validate), False
            pilot = self._verified_pilot(given, generator)
        self.audit(pilot, generator)
        return self._checked

    def _choose_initial(self) -> None:
        """Choose the point to start near, if that needs V."""

    def _verified_pilot(self, given: Tensor | None, generator: torch.Generator) -> Tensor:
        """Return some particles or starting points, after checking `gradient` at the first few."""
        gradient, rows = self.gradient, self.gradient.rows
        retries, gradient.retries = gradient.retries, True
        pilot = self._pilot(given, generator)
        self._checked, self._verified = pilot[:CHECKS], True
        self._nan_safe_start = gradient.rescued > 0
        gradient.retries = retries or self._nan_safe_start
        check.refuse_random(gradient, pilot[:1])
        check.step_down_until(lambda: check.agrees(gradient, self._checked), gradient)
        rows.looped = 0
        if rows.program is not None and rows.program.branch:
            self(pilot)
            if rows.looped > len(pilot) / 4:
                line = rows.program.branch.rstrip()
                reason = f"it takes too many different paths through its branches{line}"
                gradient.step_down(Limit(Backend.LOOP, reason))
        return pilot

    def _jit_compile(self, points: Tensor) -> None:
        """Pass the program through `torch.compile`, unless it is machine code already."""
        program = self.gradient.rows.program
        if program is None or self.gradient.rows.backend != Backend.TORCH:
            return
        plain = program.run, program.threaded
        try:
            program.compile()
            program(points[:1].expand(TYPICAL_ROWS, -1))
            if check.matches(self.gradient, points):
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

    def _pilot(self, given: Tensor | None, generator: torch.Generator) -> Tensor:
        count = PILOT if self.gradient.batched else CHECKS
        if given is None:
            return self.draw_start(count, generator)
        if not len(points := self.gradient.finite_among(given, count)):
            raise ValueError(self._explain_unusable(given[:CHECKS]))
        return points

    def _evaluate_starts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return V and ∇V at starting points, and note if many have finite V but a NaN gradient."""
        gradient = self.gradient
        # The ceiling changes only during set-up, so all processes and resumed runs share it.
        if not self._verified and gradient.batched:
            gradient.raise_ceiling(x)
        potentials, gradients = gradient(x)
        watching = gradient.retries and self._nan_start is None and len(x) >= PILOT
        if watching and gradient.suspect[0].isfinite():
            lost = x[potentials.isinf()]
            lost = lost[gradient.rows(lost)[0] < potentials[potentials.isfinite()].median()]
            if len(lost) > MAX_NAN_GRADIENT_FRACTION * len(x):
                self._nan_start = lost[0]
        return potentials, gradients

    def _update_backend(self) -> None:
        """Update `batched`, `threaded` and the costs. Warn if the model has become a loop."""
        if self.batched and not self.gradient.batched:
            warnings.warn(
                f"The model cannot be batched, because {self.gradient.rows.limit.reason}. It is "
                "run for one particle at a time, which is often 100 times slower. To batch it, "
                "keep latent values in tensors, or move the code that cannot be batched into a "
                "torch.autograd.Function, so that only that part loops.",
                stacklevel=2,
            )
        self.batched = self.gradient.batched
        self.threaded = not self.batched  # An untraced model may have large operations.
        self.cost, self.overhead = self.gradient.costs

    @abstractmethod
    def _explain_unusable(self, given: Tensor) -> str:
        """Return the error message for when no row of `initial_particles` has a finite V."""
