"""What a stage of the run is, and what it is given to work with."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential
from torch_bdl.core.records import Record
from torch_bdl.core.team import Team
from torch_bdl.moves.outcome import Counts, Outcome

# 2⁶⁴ over the golden ratio: consecutive multiples differ in all the bits that a generator reads.
SEED_STRIDE = 0x9E3779B97F4A7C15


class Problem(Protocol):
    """The part of a target that the sampler needs, as described on `Target`."""

    dim: int
    dtype: torch.dtype
    device: torch.device
    batched: bool
    stochastic: bool
    large_network: bool
    cost: int
    boundaries: Boundaries | None

    def __call__(self, positions: Tensor, /) -> tuple[Tensor, Tensor]: ...

    def constrain(self, positions: Tensor, /) -> dict[str, Tensor]: ...

    def locate(self, sites: Mapping[str, Tensor], /) -> Tensor: ...

    def draw_start(self, count: int, generator: torch.Generator, /) -> Tensor: ...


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

    @property
    def leapfrog_step(self) -> float | None:
        """The user's step as leapfrog's ε. MALA's is given as Δt, like ULA's."""
        if self.step_size is None or self.dynamics not in ("kinetic", "mala"):
            return None
        return self.step_size if self.dynamics == "kinetic" else math.sqrt(2 * self.step_size)


class Context:
    """The target, the settings and the randomness of the present sweep."""

    def __init__(self, target: Problem, settings: Settings, team: Team | None = None) -> None:
        self.target, self.settings, self.team = target, settings, team or Team()
        self.boundaries = target.boundaries
        self.period = None if target.boundaries is None else target.boundaries.period
        self.walls = target.boundaries is not None and target.boundaries.has_walls
        self.generator = torch.Generator(target.device)
        self.epoch = 0  # the number of the present sweep
        self.budget = 0  # warm-up sweeps allowed in all
        self.remaining = 0  # warm-up sweeps left after the present one
        self.gradients = 0  # evaluated since `begin`, on all ranks together
        self._own_generator = self.generator
        if self.team.size > 1:
            self._own_generator = torch.Generator(target.device)

    def begin(self, seed: int, epoch: int, budget: int, remaining: int) -> None:
        """Start a sweep, whose randomness depends on `seed` and `epoch` alone."""
        streams = self.team.size + 1
        for generator, stream in ((self._own_generator, self.team.rank + 1), (self.generator, 0)):
            generator.manual_seed((seed + (epoch * streams + stream) * SEED_STRIDE) % 2**63)
        self.epoch, self.budget, self.remaining, self.gradients = epoch, budget, remaining, 0

    def potential(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The target's `Potential`, counted, and shared over the ranks."""
        self.gradients += len(positions)
        potentials, gradients = self.team.share(self.target, positions)
        return potentials, gradients

    def move_locally(
        self, move: Callable[..., tuple[Ensemble, Outcome]], ensemble: Ensemble, *rows: Tensor
    ) -> tuple[Ensemble, Outcome]:
        """Run move(ensemble, potential, generator, *rows), each rank on its own particles.

        Args:
            rows: whatever else the move needs of each particle, with the particle axis first.
        """

        def counted(positions: Tensor) -> tuple[Tensor, Tensor]:
            self.gradients += ensemble.size
            return self.target(positions)

        def work(*tensors: Tensor) -> tuple[Tensor, ...]:
            potential: Potential = counted
            mine = Ensemble(*tensors[:3])
            moved, outcome = move(mine, potential, self._own_generator, *tensors[3:])
            return (*moved, *(field for field in outcome if field is not None))

        results = self.team.share(work, *ensemble, *rows)
        return Ensemble(*results[:3]), Outcome(*results[3:])


@dataclass(frozen=True)
class Stage(Record):
    """The state of a run between two sweeps. A sweep makes a new one.

    In warm-up the ensemble may be larger than `Settings.particles`; the first rows are those
    that the user sees.
    """

    phase: ClassVar[str]
    ensemble: Ensemble

    @property
    def mode_count(self) -> int:
        """The number of modes known so far."""
        return 0

    def advance(self, context: Context) -> tuple["Stage", Counts]:
        """Do one sweep."""
        raise NotImplementedError

    def finish(self, context: Context) -> "Stage":
        """The warm-up's sweeps are spent: return the `Sampling` stage, with what is known."""
        raise NotImplementedError
