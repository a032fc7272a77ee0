"""`Stage`, the state of a run between sweeps, and `Context`, which a stage uses to do one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Protocol, TypeVar, cast

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential, Region
from torch_bdl.core.frame import Frame, Hierarchy
from torch_bdl.core.gaussians import Partition
from torch_bdl.core.records import Record
from torch_bdl.core.symmetry import Cell
from torch_bdl.core.team import Team
from torch_bdl.moves.outcome import Counts
from torch_bdl.program.native.machine import Routine
from torch_bdl.sampler.unrotated import Unrotated
from torch_bdl.sampler.values import Sites, entries_at, in_cell, relabelled

# The step between the seeds of sweeps: 2⁶⁴ over the golden ratio, so that all their bits differ.
SEED_STRIDE = 0x9E3779B97F4A7C15
# The work, in scalar operations, that one core does in about a second.
SECOND = 2e9
# The sampler's own work in a leapfrog step: per coordinate of a particle, and per call.
STEP_COST, STEP_OVERHEAD = 30, 200_000

Result = TypeVar("Result")


class MachineCode(Protocol):
    """A potential compiled to a single routine, from x to V and ∇V."""

    @property
    def routine(self) -> Routine | None: ...

    def count(self, rows: int, /) -> None:
        """Record that the routine was run on this many rows."""

    def repeats_below(self, lowest: float, /) -> float:
        """Return the V below which a NaN gradient is recomputed, given a batch's lowest V."""


class Problem(Sites, Protocol):
    """The part of a target that the sampler needs, as described on `Target`."""

    dim: int
    dtype: torch.dtype
    device: torch.device
    batched: bool
    cost: int
    overhead: int
    boundaries: Boundaries | None

    @property
    def epsilons(self) -> Tensor: ...

    @property
    def machine_code(self) -> MachineCode | None: ...

    def __call__(self, positions: Tensor, /) -> tuple[Tensor, Tensor]: ...

    def draw_start(self, count: int, generator: torch.Generator, /) -> Tensor: ...

    def in_frame(self, frame: Frame, /) -> "Problem | None": ...

    def to_base(self, positions: Tensor, /) -> Tensor: ...

    def from_base(self, positions: Tensor, /) -> Tensor: ...

    def hierarchy(self, positions: Tensor, /) -> Hierarchy | None: ...


class Base(Problem, Protocol):
    """The target in the model's own coordinates, with the methods that only it has."""

    stochastic: bool
    countless_modes: bool

    @property
    def form(self) -> int: ...

    def to_params(self, positions: Tensor, /) -> dict[str, Tensor]: ...

    def rounding_error(self, point: Tensor, /) -> float: ...

    def adopt(self, form: int, /) -> None: ...

    def audit(self, positions: Tensor, generator: torch.Generator, /) -> None: ...

    def estimates(self, calls: int, generator: torch.Generator, /) -> Potential: ...


@dataclass(frozen=True)
class Settings(Record):
    """The user's choices. A step size or bandwidth of None is adapted in warm-up."""

    particles: int
    dynamics: str | None = "kinetic"
    birth_death: str | None = "metropolis"
    step_size: float | None = None
    bandwidth: float | None = None
    adapt: bool = True
    explore: bool = True
    symmetry: bool = True
    acceptance: float | None = None  # the local move's target acceptance probability
    most_steps: int | None = None  # the maximum number of leapfrog steps in a trajectory

    @property
    def leapfrog_step(self) -> float | None:
        """The user's step size as leapfrog's ε. For MALA the user gives Δt, and ε = √(2 Δt)."""
        if self.step_size is None or self.dynamics not in ("kinetic", "mala"):
            return None
        return self.step_size if self.dynamics == "kinetic" else math.sqrt(2 * self.step_size)


@dataclass(frozen=True)
class Findings(Record):
    """The results of warm-up that the report needs."""

    partition: Partition | None = None  # the modes, or None if they were not identified
    settled: bool = True  # False if warm-up ran out of sweeps before it converged
    unseen: float = 0.0  # the estimated weight of the modes that the search missed
    spiked: bool = False  # whether a spike of seemingly unbounded density was left out
    notes: tuple[str, ...] = ()  # facts about the run, printed with the report
    warnings: tuple[str, ...] = ()  # each names a problem and its remedy


class Context:
    """The target, the settings and the randomness of the present sweep.

    Attributes:
        base: the target in the model's own coordinates and dtype.
        target: the target in the present `frame`. The particles are in its coordinates.
        usual_particles: as on `Engine`.
    """

    def __init__(
        self,
        target: Base,
        settings: Settings,
        team: Team | None = None,
        usual_particles: int | None = None,
    ) -> None:
        self.base, self.usual_particles = target, usual_particles
        self.target: Problem = target
        self.settings, self.team, self.frame = settings, team or Team(), Frame()
        self._targets: dict[tuple[bool, Any], Problem] = {(False, None): target}
        self.walls = target.boundaries is not None and target.boundaries.has_walls
        self.generator = torch.Generator(target.device)
        self.epoch = 0  # the number of the present sweep
        self.budget = 0  # warm-up sweeps allowed in all
        self.remaining = 0  # warm-up sweeps left after the present one
        self.gradients = 0  # evaluated since `begin`, on all ranks together
        self.spent = 0.0  # the work of this warm-up so far
        self.findings = Findings()  # this warm-up's results for the report, so far
        self.paused: tuple[Any, Any] = None, None  # a stage between two sweeps, and its generator
        self._form, self._seed = target.form, 0

    @property
    def sweeps_left(self) -> int:
        """The number of warm-up sweeps left, including the present one."""
        return self.remaining + 1

    @property
    def boundaries(self) -> Boundaries | None:
        return self.target.boundaries

    @property
    def period(self) -> Tensor | None:
        return None if self.boundaries is None else self.boundaries.period

    @property
    def near_cell(self) -> Cell | None:
        """The frame's cell if it belongs to a near symmetry, otherwise None."""
        cell = self.frame.cell
        return None if cell is None or cell.exact else cell

    @property
    def region(self) -> Region | None:
        """Where a move may end: inside the walls, periodic intervals and the cell, if any."""
        return None if self.boundaries is None and self.frame.cell is None else self.inside

    def inside(self, positions: Tensor) -> Tensor:
        inside, cell = self.within_walls(positions), self.frame.cell
        if cell is None:
            return inside
        return inside & cell.contains(entries_at(positions, cell, self.target))

    def within_walls(self, positions: Tensor) -> Tensor:
        if (walls := self.boundaries) is None:
            return torch.ones_like(positions.select(1, 0), dtype=torch.bool)
        within = (positions >= walls.lower) & (positions <= walls.upper)
        return (within | ~walls.periodic).all(1) & walls.contains(positions)

    def in_any_copy(self, positions: Tensor) -> Tensor:
        """Relabel each of positions (points, dim) at random, if there is a symmetry."""
        if (cell := self.frame.cell) is None:
            return positions
        return relabelled(positions, cell, self.target, self.generator)

    def in_own_copy(self, positions: Tensor) -> Tensor:
        """Map each of positions (points, dim) to its image in the cell, if there is one."""
        if (cell := self.frame.cell) is None:
            return positions
        return in_cell(positions, cell, self.target)

    def enter(self, frame: Frame) -> bool:
        """Switch to `frame` if the target supports it. Return whether it does."""
        if (frame.wide, frame.centring) not in self._targets:
            target = self.base.in_frame(frame)
            if target is None:
                return False
            self._targets[frame.wide, frame.centring] = target
        self.target, self.frame = self.target_in(frame), frame
        return True

    def target_in(self, frame: Frame) -> Problem:
        """Return the target in a frame that has been entered before."""
        target = self._targets[frame.wide, frame.centring]
        return (
            target if frame.rotation is None else cast(Problem, Unrotated(target, frame.rotation))
        )

    @staticmethod
    def row_cost(target: Problem) -> int:
        """Return the work of one particle's leapfrog step."""
        return target.cost + STEP_COST * target.dim

    def work(self, particles: int) -> int:
        """Return the work of one leapfrog step for this many particles."""
        cell = self.near_cell
        relabelling = 0 if cell is None else STEP_OVERHEAD * (1 + 3 * len(cell.sticks))
        return (
            STEP_OVERHEAD
            + relabelling
            + self.target.overhead
            + particles * self.row_cost(self.target)
        )

    def begin(self, seed: int, epoch: int, budget: int, remaining: int, spent: float = 0) -> None:
        """Start a sweep, whose randomness depends on `seed` and `epoch` alone."""
        self._seed, self.epoch, self.budget, self.remaining = seed, epoch, budget, remaining
        self.gradients, self.spent = 0, spent
        self.go_to(epoch)

    def go_to(self, epoch: int) -> None:
        """Make sweep `epoch` the present one, and reseed the generator for it."""
        self.generator.manual_seed((self._seed + 2 * epoch * SEED_STRIDE) % 2**63)
        self.epoch, self.remaining = epoch, self.remaining + self.epoch - epoch

    def note(self, **findings: Any) -> None:
        self.findings = replace(self.findings, **findings)

    def potential(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return V and ∇V. The evaluations are counted, and divided among the ranks."""
        return self._evaluate_on_ranks(self.target, (self.frame,), positions)

    def base_potential(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Like `potential`, but in the model's own coordinates."""
        return self._evaluate_on_ranks(self.base, (None,), positions)

    def estimate(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Like `potential`, but from a minibatch if the target uses minibatches."""
        return self.estimates(0)(positions)

    def estimates(self, calls: int) -> Potential:
        """Return an `estimate` function whose minibatches overlap least over `calls` calls."""
        if not self.base.stochastic:
            return self.potential
        task = None, calls, self.generator.get_state() if self.team.size > 1 else None
        return partial(self._evaluate_on_ranks, self.base.estimates(calls, self.generator), task)

    def led(self, work: Callable[[], Result]) -> Result:
        """Run `work` on the first rank, while the other ranks help to evaluate its potentials."""
        result, form, frame = self.team.lead(
            lambda: (work(), self.base.form, self.frame), self._prepare_potential
        )
        self.adopt(form)
        self.enter(frame)
        return result

    def adopt(self, form: int) -> bool:
        """Compute V in this form from now on. Return whether the form changed."""
        if form == self._form:
            return False
        self.base.adopt(form)
        self._form, self._targets = form, {(False, None): self.base}
        return self.enter(Frame())

    def _prepare_potential(self, form: int, frame: Frame | None, *minibatches: Any) -> Potential:
        """Return the potential that the first rank has asked this rank to evaluate."""
        self.adopt(form)
        if minibatches:
            self.generator.set_state(minibatches[1])
            return self.base.estimates(minibatches[0], self.generator)
        self.enter(frame or Frame())
        return self.target

    def _evaluate_on_ranks(
        self, potential: Potential, task: tuple[Any, ...], positions: Tensor
    ) -> tuple[Tensor, Tensor]:
        self.count(positions.shape[0])
        return self.team.share(potential, positions, self._form, *task)

    def count(self, particles: int, steps: int = 1) -> None:
        """Record the gradients and the work of `steps` leapfrog steps of this many particles."""
        self.gradients += particles * steps
        self.spent += self.work(particles) * steps

    def at(self, positions: Tensor) -> Ensemble:
        """Evaluate the potential at positions (points, dim), folded into the allowed region."""
        inside = positions if self.boundaries is None else self.boundaries.fold(positions)
        return Ensemble.at(inside, self.potential)

    def drawn(self, count: int) -> Ensemble:
        """Return independent starting points."""
        return Ensemble.at(self.target.draw_start(count, self.generator), self.estimate)


@dataclass(frozen=True)
class Stage(Record):
    """The state of a run between two sweeps. A sweep makes a new one.

    In warm-up the ensemble may be larger or smaller than `Settings.particles`; the first rows
    are those that the user sees. If a sweep needs more than the context, the `Engine` does it in
    place of `advance` and `finish`.
    """

    phase: ClassVar[str]
    ensemble: Ensemble

    @property
    def mode_count(self) -> int:
        """The number of modes known so far."""
        return 0

    def advance(self, context: Context) -> tuple["Stage", Counts]:
        """Do one sweep. Return the stage that does the next one."""
        raise NotImplementedError

    def finish(self, context: Context) -> "Stage":
        """End warm-up at once, even before this stage's first sweep, and return `Sampling`."""
        raise NotImplementedError
