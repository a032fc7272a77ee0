"""Internal. What the sampler needs of a target. `Target` describes each member."""

from typing import Protocol

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.centring import Centring, Hierarchy
from torch_bdl.core.ensemble import Potential
from torch_bdl.core.values import Sites
from torch_bdl.program.native.machine import Routine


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
    def backend(self) -> str: ...

    @property
    def machine_code(self) -> MachineCode | None: ...

    def __call__(self, positions: Tensor, /) -> tuple[Tensor, Tensor]: ...

    def draw_start(self, count: int, generator: torch.Generator, /) -> Tensor: ...

    def to_base(self, positions: Tensor, /) -> Tensor: ...

    def from_base(self, positions: Tensor, /) -> Tensor: ...

    def hierarchy(self, positions: Tensor, /) -> Hierarchy | None: ...


class Base(Problem, Protocol):
    """The target in the model's own coordinates, with the methods that only it has."""

    stochastic: bool
    normalised: bool
    countless_modes: bool

    @property
    def form(self) -> int: ...

    @property
    def intervals(self) -> Tensor: ...

    def in_frame(self, wide: bool, centring: Centring | None, /) -> Problem | None: ...

    def to_params(self, positions: Tensor, /) -> dict[str, Tensor]: ...

    def rounding_error(self, point: Tensor, /) -> float: ...

    def adopt(self, form: int, /) -> None: ...

    def audit(self, positions: Tensor, generator: torch.Generator, /) -> None: ...

    def estimates(self, calls: int, generator: torch.Generator, /) -> Potential: ...
