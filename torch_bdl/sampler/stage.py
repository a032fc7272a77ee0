"""What a stage of the run is, and what it is given to work with."""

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

# 2⁶⁴ over the golden ratio: consecutive multiples differ in all the bits that a generator reads.
SEED_STRIDE = 0x9E3779B97F4A7C15
# Work is counted in operations on single numbers. One core does about this many in a second.
SECOND = 2e9
# The sampler's own work in a leapfrog step: for each coordinate of a particle, and for the call.
STEP_COST, STEP_OVERHEAD = 30, 200_000

Result = TypeVar("Result")


class MachineCode(Protocol):
    """A potential that is one routine, from x to V and ∇V."""

    @property
    def routine(self) -> Routine | None: ...

    def count(self, rows: int, /) -> None:
        """Note that the routine was run on so many rows."""

    def repeats_below(self, lowest: float, /) -> float:
        """Return the V below which a NaN gradient gets a second try, given a batch's lowest V."""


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
    def machine_code(self) -> MachineCode | None: ...

    def __call__(self, positions: Tensor, /) -> tuple[Tensor, Tensor]: ...

    def draw_start(self, count: int, generator: torch.Generator, /) -> Tensor: ...

    def in_frame(self, frame: Frame, /) -> "Problem | None": ...

    def to_base(self, positions: Tensor, /) -> Tensor: ...

    def from_base(self, positions: Tensor, /) -> Tensor: ...

    def hierarchy(self, positions: Tensor, /) -> Hierarchy | None: ...


class Base(Problem, Protocol):
    """What the target adds as the model gives it, before it is put in any frame."""

    stochastic: bool
    countless_modes: bool

    @property
    def form(self) -> int: ...

    def to_params(self, positions: Tensor, /) -> dict[str, Tensor]: ...

    def rounding_error(self, point: Tensor, /) -> float: ...

    def adopt(self, form: int, /) -> None: ...

    def audit(self, positions: Tensor, generator: torch.Generator, /) -> None: ...

    def estimates(self, calls: int, generator: torch.Generator, /) -> Potential: ...

    def own_particles(self, dynamics: str | None, /) -> int | None: ...

    def own_warm_up(self, given: Ensemble | None, context: "Context", /) -> "Stage | None": ...

    def own_sweep(self, stage: Any, context: "Context", /) -> "tuple[Stage, Counts] | None": ...


@dataclass(frozen=True)
class Settings(Record):
    """The user's choices. A step size or bandwidth of None is learnt."""

    particles: int
    dynamics: str | None = "kinetic"
    birth_death: str | None = "metropolis"
    step_size: float | None = None
    bandwidth: float | None = None
    adapt: bool = True
    explore: bool = True
    symmetry: bool = True
    acceptance: float | None = None  # that the local move aims at
    most_steps: int | None = None  # in a trajectory

    @property
    def leapfrog_step(self) -> float | None:
        """The user's step as leapfrog's ε. MALA's is given as Δt, like ULA's."""
        if self.step_size is None or self.dynamics not in ("kinetic", "mala"):
            return None
        return self.step_size if self.dynamics == "kinetic" else math.sqrt(2 * self.step_size)


@dataclass(frozen=True)
class Findings(Record):
    """What warm-up has to tell the report."""

    partition: Partition | None = None  # None: the modes were not told apart
    settled: bool = True  # False: the warm-up's sweeps ran out first
    unseen: float = 0.0  # the weight of the modes that hardly any explorer reached
    spiked: bool = False  # whether a spike of seemingly unbounded density was left out
    notes: tuple[str, ...] = ()  # facts about the run, printed with the report
    warnings: tuple[str, ...] = ()  # each with its remedy


class Context:
    """The target, the settings and the randomness of the present sweep.

    Attributes:
        base: the target as the model gives it.
        target: the same in the present `frame`, which is where the particles live.
    """

    def __init__(self, target: Base, settings: Settings, team: Team | None = None) -> None:
        self.base = target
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
        self.findings = Findings()  # what this warm-up has to tell the report, so far
        self.paused: tuple[Any, Any] = None, None  # a stage between two sweeps, and its generator
        self._form, self._seed = target.form, 0

    @property
    def sweeps_left(self) -> int:
        """The sweeps that warm-up may still do, with the present one."""
        return self.remaining + 1

    @property
    def boundaries(self) -> Boundaries | None:
        return self.target.boundaries

    @property
    def period(self) -> Tensor | None:
        return None if self.boundaries is None else self.boundaries.period

    @property
    def near_cell(self) -> Cell | None:
        """The frame's cell, if it is that of a near symmetry."""
        cell = self.frame.cell
        return None if cell is None or cell.exact else cell

    @property
    def region(self) -> Region | None:
        """Where a move may end: within the walls, a circle's interval, and the frame's cell."""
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
        """Undo `in_any_copy`."""
        if (cell := self.frame.cell) is None:
            return positions
        return in_cell(positions, cell, self.target)

    def enter(self, frame: Frame) -> bool:
        """Work in `frame` from now on, if the target can be put in it. Return whether it can."""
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
        """Return the work of one leapfrog step of so many particles."""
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
        """Make that sweep the present one, with its random numbers from their beginning."""
        self.generator.manual_seed((self._seed + 2 * epoch * SEED_STRIDE) % 2**63)
        self.epoch, self.remaining = epoch, self.remaining + self.epoch - epoch

    def note(self, **findings: Any) -> None:
        self.findings = replace(self.findings, **findings)

    def potential(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The target's `Potential`, counted, and shared over the ranks."""
        return self._shared(self.target, (self.frame,), positions)

    def base_potential(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The same in the model's own coordinates."""
        return self._shared(self.base, (None,), positions)

    def estimate(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """As `potential`, but from a minibatch if the target has them."""
        return self.estimates(0)(positions)

    def estimates(self, calls: int) -> Potential:
        """As `estimate`, for so many calls whose minibatches overlap as little as they can."""
        if not self.base.stochastic:
            return self.potential
        task = None, calls, self.generator.get_state() if self.team.size > 1 else None
        return partial(self._shared, self.base.estimates(calls, self.generator), task)

    def led(self, work: Callable[[], Result]) -> Result:
        """Do work that calls these potentials: on the first rank, with the others' help."""
        result, form, frame = self.team.lead(
            lambda: (work(), self.base.form, self.frame), self._prepared
        )
        self.adopt(form)
        self.enter(frame)
        return result

    def adopt(self, form: int) -> bool:
        """Compute V in that form from now on. Return whether it is a new one."""
        if form == self._form:
            return False
        self.base.adopt(form)
        self._form, self._targets = form, {(False, None): self.base}
        return self.enter(Frame())

    def _prepared(self, form: int, frame: Frame | None, *minibatches: Any) -> Potential:
        self.adopt(form)
        if minibatches:
            self.generator.set_state(minibatches[1])
            return self.base.estimates(minibatches[0], self.generator)
        self.enter(frame or Frame())
        return self.target

    def _shared(
        self, potential: Potential, task: tuple[Any, ...], positions: Tensor
    ) -> tuple[Tensor, Tensor]:
        self.count(positions.shape[0])
        return self.team.share(potential, positions, self._form, *task)

    def count(self, particles: int, steps: int = 1) -> None:
        """Note the gradients of so many particles, in each of so many leapfrog steps."""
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
    are those that the user sees.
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
