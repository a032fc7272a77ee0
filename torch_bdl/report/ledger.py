"""Running sums over the batches of draws, in bounded memory. Each particle is a chain."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torch_bdl.core.records import Record

# The most blocks of consecutive draws to keep. With this many, a block always ends near the middle
# of the chains, as split R-hat needs.
MAX_BLOCKS = 8
# Each tail has this share of the draws, as in Stan's tail ESS.
TAIL = 0.05
# The most points that a `Curve` keeps.
MAX_POINTS = 256


@dataclass(frozen=True)
class Block(Record):
    """Moments of consecutive draws of each particle, shape (particles, features)."""

    count: int
    mean: Tensor
    squares: Tensor  # Σ (value − mean)²

    def __add__(self, other: "Block") -> "Block":
        count, gap = self.count + other.count, other.mean - self.mean
        between = gap.square() * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        return Block(count, mean, self.squares + other.squares + between)

    def grouped(self, groups: int) -> "Block":
        """Pool the particles of each group. Particle i is in group i % groups."""
        size = len(self.mean) // groups
        means, squares = (
            x[: size * groups].unflatten(0, (size, -1)) for x in (self.mean, self.squares)
        )
        between = self.count * (means - means.mean(0)).square().sum(0)
        return Block(self.count * size, means.mean(0), squares.sum(0) + between)


@dataclass(frozen=True)
class Curve(Record):
    """Values over sweeps. When it is full, neighbouring points are averaged in pairs."""

    sums: tuple[tuple[float, ...], ...] = ()  # (entries, Σ sweep, Σ value, …) for each point
    width: int = 1  # the number of entries averaged in a full point

    def added(self, sweep: int, *values: float) -> "Curve":
        sums, width, entry = self.sums, self.width, (1.0, float(sweep), *values)
        if sums and sums[-1][0] < width:
            return Curve((*sums[:-1], _plus(sums[-1], entry)), width)
        if len(sums) == MAX_POINTS:
            sums, width = tuple(map(_plus, sums[::2], sums[1::2])), 2 * width
        return Curve((*sums, entry), width)

    def points(self) -> list[list[float]]:
        """Return [sweep, value, …] for each point."""
        return [[total / row[0] for total in row[1:]] for row in self.sums]


@dataclass(frozen=True)
class Tails(Record):
    """How often each particle's values were in their lower tails, and then in their upper tails."""

    bounds: Tensor  # where the tails begin: quantiles of the first batch, (2, values)
    length: int  # the number of batches
    counts: Tensor  # (particles, 2 × values)
    last: Tensor  # which values of the latest batch are in a tail, (particles, 2 × values)
    jumps: Tensor  # how often a particle entered or left a tail, (2 × values,)

    @classmethod
    def of(cls, values: Tensor, earlier: "Tails | None") -> "Tails":
        """Add a batch (particles, values) to those seen earlier."""
        if earlier is None:
            outside = min(math.ceil(TAIL * len(values)), len(values) - 1)
            bounds = values.sort(0).values[[outside, -1 - outside]]
        else:
            bounds = earlier.bounds
        now = torch.cat([values < bounds[0], values > bounds[1]], 1)
        if earlier is None:
            return cls(bounds, 1, now.int(), now, torch.zeros_like(now[0], dtype=torch.long))
        jumps = earlier.jumps + (now != earlier.last).sum(0)
        return cls(bounds, earlier.length + 1, earlier.counts + now, now, jumps)

    def whole(self) -> Block:
        shares = self.counts.double() / self.length
        return Block(self.length, shares, self.length * shares * (1 - shares))


@dataclass(frozen=True)
class Ledger(Record):
    """Running sums of the features: flattened site values, then V, then each mode's indicator.

    All sums are in float64: over a million draws, float32 would lose the small terms.
    """

    blocks: tuple[Block, ...]
    width: int  # the number of batches in a full block
    last: Tensor  # the latest batch, (particles, features)
    jumps: Tensor  # Σ (value − the particle's last value)², (features,)
    mode_sums: Tensor  # Σ of the sites' values in each mode, (modes, values)
    weights: Curve  # the fraction of the particles in each mode, over sweeps
    mode_squares: Tensor | None = None  # Σ of their squares; None if not kept from the start
    tails: Tails | None = None

    @property
    def length(self) -> int:
        return sum(block.count for block in self.blocks)

    def halves(self) -> tuple[Block, Block]:
        """Return the first and the second half of the draws. It needs at least two batches."""
        middle = max(1, round(self.length / 2 / self.width))
        return _merged(self.blocks[:middle]), _merged(self.blocks[middle:])

    def whole(self) -> Block:
        return _merged(self.blocks)

    def ranking(self) -> Tensor:
        """Return the indices of the modes that have any draw, by decreasing weight."""
        shares = self.whole().mean.mean(0)[self.mode_sums.shape[1] + 1 :]
        return shares.argsort(descending=True, stable=True)[: int((shares > 0).sum())]


def entered(
    ledger: Ledger | None, sweep: int, values: Tensor, potentials: Tensor, membership: Tensor
) -> Ledger:
    """Add a batch: values (particles, values), V (particles,), membership (particles, modes)."""
    values, membership = values.double(), membership.double()
    features = torch.cat([values, potentials.double().unsqueeze(1), membership], 1)
    if ledger is None:
        sums = values.new_zeros(membership.shape[1], values.shape[1])
        ledger = Ledger((), 1, features, torch.zeros_like(features[0]), sums, Curve(), sums)

    blocks, width, squares = ledger.blocks, ledger.width, ledger.mode_squares
    block = Block(1, features, torch.zeros_like(features))
    if blocks and blocks[-1].count < width:
        blocks, block = blocks[:-1], blocks[-1] + block
    elif len(blocks) == MAX_BLOCKS:
        blocks, width = tuple(map(Block.__add__, blocks[::2], blocks[1::2])), 2 * width
    return replace(
        ledger,
        blocks=(*blocks, block),
        width=width,
        last=features,
        jumps=ledger.jumps + (features - ledger.last).square().sum(0),
        mode_sums=ledger.mode_sums + membership.T @ values,
        mode_squares=None if squares is None else squares + membership.T @ values.square(),
        tails=Tails.of(values, ledger.tails),
        weights=ledger.weights.added(sweep, *membership.mean(0).tolist()),
    )


def _merged(blocks: tuple[Block, ...]) -> Block:
    return reduce(Block.__add__, blocks)


def _plus(first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(math.fsum, zip(first, second, strict=True)))
