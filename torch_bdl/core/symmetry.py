"""A group of relabellings that make copies of a mode, and the one copy that is described.

The group acts on entries, of shape (draws, entries). For an exact symmetry those are the sites'
values in the model's own space, laid end to end. For a near symmetry they are the sampler's
coordinates and the logs of any stick-breaking weights, where every relabelling keeps volumes.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.records import Record
from torch_bdl.core.sticks import Sticks, from_log_weights, with_log_weights

# Turns of matching the draws to the pivot, and the pivot to the draws, as in k-means.
PIVOT_STEPS = 8


class Relabelling(NamedTuple):
    """One element of the group for each draw. Both have shape (draws, entries)."""

    sources: Tensor
    signs: Tensor

    @classmethod
    def identity(cls, like: Tensor) -> "Relabelling":
        sources = torch.arange(like.shape[1], device=like.device).repeat(len(like), 1)
        return cls(sources, torch.ones_like(like))

    def __call__(self, values: Tensor) -> Tensor:
        return self.signs * values.gather(1, self.sources)

    def inverse(self) -> "Relabelling":
        sources = self.sources.argsort(1)
        return Relabelling(sources, self.signs.gather(1, sources))


@dataclass(frozen=True)
class Factor(Record):
    """K components that can be permuted, or flipped in sign one by one, or both.

    No two factors of a group share an entry.
    """

    singles: Tensor  # each component's entries, (K, own)
    pairs: Tensor  # those of each two components, as in a transition matrix, (K, K, shared)
    flipped: Tensor  # which of a component's own entries change sign together, (own,)
    permuted: bool
    signed: bool  # whether any do
    description: str = ""

    def __len__(self) -> int:
        return len(self.singles)

    @property
    def copies(self) -> int:
        return (math.factorial(len(self)) if self.permuted else 1) * 2 ** (len(self) * self.signed)

    def write(self, into: Relabelling, order: Tensor, negated: Tensor) -> Relabelling:
        """Put component order[k] in place k, flipped where `negated`. Both are (draws, K)."""
        sources, signs = into
        sources = sources.index_copy(1, self.singles.flatten(), self.singles[order].flatten(1))
        both = self.pairs[order.unsqueeze(2), order.unsqueeze(1)]
        sources = sources.index_copy(1, self.pairs.flatten(), both.flatten(1))
        flips = 1 - 2 * (negated.unsqueeze(2) & self.flipped).flatten(1).to(signs.dtype)
        return Relabelling(sources, signs.index_copy(1, self.singles.flatten(), flips))

    def drawn(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return the arguments of `write` for so many uniformly random elements."""
        shape, device = (2, count, len(self)), self.singles.device
        keys, coins = torch.rand(shape, dtype=torch.float64, device=device, generator=generator)
        order = keys.argsort(1) if self.permuted else torch.arange(len(self), device=device)
        return order.expand(count, -1), coins < 0.5


@dataclass(frozen=True, eq=False)
class Cell(Record):
    """The draws whose components are in the order, and have the signs, that best match a pivot.

    The matching sees the components and not their labels, so each orbit has one point in the cell.
    """

    factors: tuple[Factor, ...]
    pivot: Tensor  # (entries,), after `features`
    widths: Tensor  # (entries,)
    positive: Tensor  # which entries are compared by their logs, (entries,)
    exact: bool = True  # whether V is the same in every copy
    confines: bool = True  # whether the local move keeps to the cell
    sticks: tuple[Sticks, ...] = ()  # of a near symmetry
    shown: Tensor | None = None  # likewise: each entry's place among the sites' values, or −1

    def around(self, values: Tensor, ordered: bool = True) -> "Cell":
        """Take the pivot from draws (draws, entries) of one basin, whose labels may switch.

        Args:
            ordered: whether to sort the components, or else keep the labels of the first draw.
        """
        factors, positive = self.factors, self.positive
        features = _features(values, positive)
        pivot, widths = features[0], _middle(features)[1]
        for _ in range(PIVOT_STEPS):
            values = replace(self, pivot=pivot, widths=widths).folding(values)(values)
            pivot, widths = _middle(_features(values, positive))
        if not ordered:
            return replace(self, pivot=pivot, widths=widths)
        # For the reader, the components rise in what tells them apart best, and are positive in it.
        choices = []
        for factor in factors:
            own, scale = pivot[factor.singles], widths[factor.singles]
            sizes = (own / scale).abs() * factor.flipped
            negated = own.gather(1, sizes.argmax(1, keepdim=True)).squeeze(1).lt(0) & factor.signed
            own = own.where(~factor.flipped, own.abs())
            order = own[:, (own.std(0, correction=0) / scale.median(0).values).argmax()].argsort()
            order = order if factor.permuted else order.sort().values
            choices.append((order.expand(len(values), -1), negated[order].expand(len(values), -1)))
        pivot, widths = _middle(_features(self._written(values, choices)(values), positive))
        return replace(self, pivot=pivot, widths=widths)

    @classmethod
    def of(cls, factors: tuple[Factor, ...], positive: Tensor, **near: Any) -> "Cell":
        """Return a cell that has no pivot yet: call `around` next."""
        return cls(factors, torch.zeros_like(positive), torch.ones_like(positive), positive, **near)

    @property
    def components(self) -> list[Tensor]:
        """For each factor that permutes, its components' places among the values: (K, own)."""
        tables = [factor.singles for factor in self.factors if factor.permuted]
        if self.shown is not None:
            tables = [self.shown[table][:, (self.shown[table] >= 0).all(0)] for table in tables]
        return [table for table in tables if table.numel()]

    def folded(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """For a near symmetry, return each position's image in the cell, and its labels.

        The labels have shape (draws, places). Each is the component of the image that the place
        holds, plus K if it is flipped.
        """
        entries = with_log_weights(positions, self.sticks)
        matches, labels = self._matches(entries), []
        for order, negated in matches:
            back = order.argsort(1)
            labels.append(back + order.shape[1] * negated.gather(1, back))
        image = from_log_weights(self._written(entries, matches)(entries), self.sticks)
        return image, torch.cat(labels, 1)

    def unfolding(self, labels: Tensor, like: Tensor) -> Relabelling:
        """Return what takes images back to where `folded` found them, in the dtype of `like`."""
        parts = labels.split([len(factor) for factor in self.factors], 1)
        choices = [(part % part.shape[1], part >= part.shape[1]) for part in parts]
        return self._written(like.new_empty(len(labels), len(self.pivot)), choices)

    def moved(self, positions: Tensor, relabelling: Relabelling) -> Tensor:
        """Apply one of a near symmetry's relabellings to each of positions (draws, dim)."""
        return from_log_weights(relabelling(with_log_weights(positions, self.sticks)), self.sticks)

    def pulled_back(
        self, gradients: Tensor, positions: Tensor, images: Tensor, relabelling: Relabelling
    ) -> Tensor:
        """The chain rule through `moved`, from gradients at the `images` of `positions`."""
        appended = [each.weight_gradients(images, gradients).flatten(1) for each in self.sticks]
        entries = relabelling.signs * torch.cat([gradients, *appended], 1)
        entries = torch.empty_like(entries).scatter_(1, relabelling.sources, entries)
        gradients, *appended = entries.split(
            [positions.shape[1], *(s.size for s in self.sticks)], 1
        )
        for each, slopes in zip(self.sticks, appended, strict=True):
            slopes = each.coordinate_gradients(
                positions, slopes.unflatten(1, (len(each.columns), -1))
            )
            gradients = gradients.index_copy(1, each.columns.flatten(), slopes.flatten(1))
        return gradients

    @property
    def copies(self) -> int:
        return math.prod(factor.copies for factor in self.factors)

    def contains(self, values: Tensor) -> Tensor:
        inside = torch.ones(len(values), dtype=torch.bool, device=values.device)
        features = _features(values, self.positive)
        for factor in self.factors:
            plain, flipped = self._costs(factor, features)
            if not factor.permuted:
                inside &= (plain <= flipped).all(2).all(1)
                continue
            # `_greedy` moves nothing unless some pair costs less than both would in their places.
            own, costs = plain.diagonal(0, 1, 2), plain.minimum(flipped)
            inside &= (costs >= own.unsqueeze(1).minimum(own.unsqueeze(2))).flatten(1).all(1)
        return inside

    def folding(self, values: Tensor) -> Relabelling:
        """Return what takes each draw into the cell."""
        return self._written(values, self._matches(values))

    def shuffling(self, like: Tensor, generator: torch.Generator) -> Relabelling:
        """Return a uniformly random element for each row of `like`."""
        return self._written(like, [f.drawn(len(like), generator) for f in self.factors])

    def elements(self, like: Tensor) -> Relabelling:
        """Return the whole group, which must be small, for values like these (entries,)."""

        def of(factor: Factor) -> list[tuple[tuple[int, ...], tuple[bool, ...]]]:
            labels = tuple(range(len(factor)))
            orders = itertools.permutations(labels) if factor.permuted else [labels]
            flips = itertools.product([False, True][: 1 + factor.signed], repeat=len(factor))
            return list(itertools.product(orders, flips))

        choices = []
        for listed in zip(*itertools.product(*map(of, self.factors)), strict=True):
            orders, flips = (torch.tensor(c, device=like.device) for c in zip(*listed, strict=True))
            choices.append((orders, flips))
        return self._written(like.expand(self.copies, -1), choices)

    def _written(self, like: Tensor, choices: list[tuple[Tensor, Tensor]]) -> Relabelling:
        relabelling = Relabelling.identity(like)
        for factor, (order, negated) in zip(self.factors, choices, strict=True):
            relabelling = factor.write(relabelling, order, negated)
        return relabelling

    def _matches(self, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        features = _features(values, self.positive)
        return [self._match(factor, features) for factor in self.factors]

    def _costs(self, factor: Factor, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return −log of a t₄ density for each component in each place, as it is and flipped.

        Both have shape (draws, place, component), or without a permutation (draws, place, 1).
        """
        # With the draws on the last axis, torch's loops are long.
        own, entries = features.T[factor.singles], factor.singles[:, None, :, None]
        pivot, widths = self.pivot[entries], self.widths[entries]

        def costs(own: Tensor) -> Tensor:
            gaps = (own.unsqueeze(0 if factor.permuted else 1) - pivot) / (2 * widths)
            total = 2.5 * gaps.square_().log1p_().sum(2) + widths.log().sum(2)
            return total.nan_to_num_(1e30, 1e30).permute(2, 0, 1)

        plain = costs(own)
        return plain, costs(own.where(~factor.flipped[:, None], -own)) if factor.signed else plain

    def _match(self, factor: Factor, features: Tensor) -> tuple[Tensor, Tensor]:
        plain, flipped = self._costs(factor, features)
        if not factor.permuted:
            order = torch.arange(len(factor), device=plain.device).expand(len(plain), -1)
            return order, (flipped < plain).squeeze(2)
        order = _greedy(plain.minimum(flipped).contiguous())
        return order, (flipped < plain).gather(2, order.unsqueeze(2)).squeeze(2)


def _greedy(costs: Tensor) -> Tensor:
    """Return each place's component, taking the cheapest pair that is left until none is."""
    draws, count, _ = costs.shape
    order = torch.zeros(draws, count, dtype=torch.long, device=costs.device)
    rows = torch.arange(draws, device=costs.device)
    for _ in range(count):
        cheapest = costs.flatten(1).argmin(1)
        place, component = cheapest // count, cheapest % count
        order[rows, place] = component
        costs[rows, place], costs[rows, :, component] = torch.inf, torch.inf
    return order


def _features(values: Tensor, positive: Tensor) -> Tensor:
    return values.where(~positive, values.clamp(min=torch.finfo(values.dtype).tiny).log())


def _middle(features: Tensor) -> tuple[Tensor, Tensor]:
    pivot = features.median(0).values
    widths = 1.48 * (features - pivot).abs().median(0).values
    return pivot, widths.maximum(1e-6 * pivot.abs()).clamp(min=1e-30)
