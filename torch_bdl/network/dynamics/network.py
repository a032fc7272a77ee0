"""What the dynamics need from a network's target, beyond its potential."""

from typing import Protocol, cast

from torch import Tensor

from torch_bdl.sampler.stage import Context


class Network(Protocol):
    block_sizes: list[int]  # of its parameters, in the order of the coordinates
    temperature: float
    sweep_steps: int
    step_factor: float
    has_held_out: bool

    def precisions(self, positions: Tensor, by_block: bool) -> Tensor:
        """Return those of the prior, a floor on E ∇V²: (particles, blocks) or (particles, dim)."""

    def held_out(self, positions: Tensor) -> Tensor:
        """Return the log likelihood of each held-out row, shape (particles, rows)."""


def network_of(context: Context) -> Network:
    return cast(Network, context.base)
