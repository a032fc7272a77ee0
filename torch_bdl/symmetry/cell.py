"""Label switching: the permutations and sign flips that map a mode to its copies.

A symmetry is exact if V is the same in every copy, and near if it is only similar. A `Cell` is a
region that contains one copy of each point. To fold a point is to relabel it into the cell.

Relabellings act on vectors of "entries", in tensors of shape (draws, entries). For an exact
symmetry the entries are the constrained site values, flattened and concatenated. For a near
symmetry they are the sampler's coordinates followed by the logs of any stick-breaking weights,
because every relabelling preserves volume there.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.records import Record
from torch_bdl.symmetry.sticks import Sticks, from_log_weights, with_log_weights

# Iterations that fit the pivot. As in k-means, each relabels the draws and then updates the pivot.
PIVOT_STEPS = 8


class Relabelling(NamedTuple):
    """A permutation with sign flips for each draw. Both fields have shape (draws, entries)."""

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

    The symmetry group is a product of such factors. No two of them share an entry.
    """

    singles: Tensor  # the indices of each component's own entries, (K, own)
    pairs: Tensor  # those that belong to two components, as in a transition matrix, (K, K, shared)
    flipped: Tensor  # which of a component's own entries change sign together, (own,)
    permuted: bool  # whether the components can be permuted
    signed: bool  # whether their signs can be flipped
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
        """Return `order` and `negated`, as for `write`, for `count` uniform random relabellings."""
        shape, device = (2, count, len(self)), self.singles.device
        keys, coins = torch.rand(shape, dtype=torch.float64, device=device, generator=generator)
        order = keys.argsort(1) if self.permuted else torch.arange(len(self), device=device)
        return order.expand(count, -1), coins < 0.5


@dataclass(frozen=True, eq=False)
class Cell(Record):
    """The region in which the components have the order and signs that best match a pivot.

    The pivot is a reference point: the median of the relabelled draws. The matching depends on the
    components' values and not on their labels, so exactly one copy of each point is in the cell.
    """

    factors: tuple[Factor, ...]
    pivot: Tensor  # (entries,), with logs taken where `positive`
    widths: Tensor  # a robust sd of the draws around the pivot, (entries,)
    positive: Tensor  # which entries are compared by their logs, (entries,)
    exact: bool = True  # whether V is the same in every copy
    confines: bool = True  # whether the local move rejects proposals outside the cell
    sticks: tuple[Sticks, ...] = ()  # near symmetry only
    # Near symmetry only: each entry's index in the flattened site values, or −1 if it has none.
    shown: Tensor | None = None

    def around(self, values: Tensor, ordered: bool = True) -> "Cell":
        """Return the cell with its pivot fitted to draws.

        Args:
            values: Draws of one mode, whose labels may switch, shape (draws, entries).
            ordered: Whether to sort the components, or else keep the labels of the first draw.
        """
        factors, positive = self.factors, self.positive
        features = _features(values, positive)
        pivot, widths = features[0], _median_and_spread(features)[1]
        for _ in range(PIVOT_STEPS):
            values = replace(self, pivot=pivot, widths=widths).folding(values)(values)
            pivot, widths = _median_and_spread(_features(values, positive))
        if not ordered:
            return replace(self, pivot=pivot, widths=widths)
        # For a readable report, sort the components by the entry that separates them best, and flip
        # each so that its most clearly signed entry is positive.
        choices = []
        for factor in factors:
            own, scale = pivot[factor.singles], widths[factor.singles]
            sizes = (own / scale).abs() * factor.flipped
            negated = own.gather(1, sizes.argmax(1, keepdim=True)).squeeze(1).lt(0) & factor.signed
            own = own.where(~factor.flipped, own.abs())
            order = own[:, (own.std(0, correction=0) / scale.median(0).values).argmax()].argsort()
            order = order if factor.permuted else order.sort().values
            choices.append((order.expand(len(values), -1), negated[order].expand(len(values), -1)))
        pivot, widths = _median_and_spread(
            _features(self._build_relabelling(values, choices)(values), positive)
        )
        return replace(self, pivot=pivot, widths=widths)

    @classmethod
    def of(cls, factors: tuple[Factor, ...], positive: Tensor, **near: Any) -> "Cell":
        """Return a cell that has no pivot yet: call `around` next."""
        return cls(factors, torch.zeros_like(positive), torch.ones_like(positive), positive, **near)

    @property
    def components(self) -> list[Tensor]:
        """For each permuted factor, its components' indices in the site values, (K, own)."""
        tables = [factor.singles for factor in self.factors if factor.permuted]
        if self.shown is not None:
            tables = [self.shown[table][:, (self.shown[table] >= 0).all(0)] for table in tables]
        return [table for table in tables if table.numel()]

    def folded(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """For a near symmetry, return each position's copy in the cell, and its labels.

        The labels have shape (draws, places), with one place for each component. Label k says which
        component of the copy is in place k of the position, plus K if its sign is flipped.
        """
        entries = with_log_weights(positions, self.sticks)
        matches, labels = self._matches(entries), []
        for order, negated in matches:
            back = order.argsort(1)
            labels.append(back + order.shape[1] * negated.gather(1, back))
        image = from_log_weights(self._build_relabelling(entries, matches)(entries), self.sticks)
        return image, torch.cat(labels, 1)

    def unfolding(self, labels: Tensor, like: Tensor) -> Relabelling:
        """Return the relabelling that undoes `folded`, from its labels, in the dtype of `like`."""
        parts = labels.split([len(factor) for factor in self.factors], 1)
        choices = [(part % part.shape[1], part >= part.shape[1]) for part in parts]
        return self._build_relabelling(like.new_empty(len(labels), len(self.pivot)), choices)

    def moved(self, positions: Tensor, relabelling: Relabelling) -> Tensor:
        """Apply one of a near symmetry's relabellings to each of positions (draws, dim)."""
        return from_log_weights(relabelling(with_log_weights(positions, self.sticks)), self.sticks)

    def pulled_back(
        self, gradients: Tensor, positions: Tensor, images: Tensor, relabelling: Relabelling
    ) -> Tensor:
        """Backpropagate gradients through `images = moved(positions, relabelling)`."""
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
            # `_greedy_assignment` keeps the order unless putting component j in place i costs less
            # than both i in place i and j in place j.
            own, costs = plain.diagonal(0, 1, 2), plain.minimum(flipped)
            inside &= (costs >= own.unsqueeze(1).minimum(own.unsqueeze(2))).flatten(1).all(1)
        return inside

    def folding(self, values: Tensor) -> Relabelling:
        """Return the relabelling that takes each draw into the cell."""
        return self._build_relabelling(values, self._matches(values))

    def shuffling(self, like: Tensor, generator: torch.Generator) -> Relabelling:
        """Return a uniformly random relabelling for each row of `like`."""
        return self._build_relabelling(like, [f.drawn(len(like), generator) for f in self.factors])

    def elements(self, like: Tensor) -> Relabelling:
        """Return every relabelling, for values like `like` (entries,). The group must be small."""

        def of(factor: Factor) -> list[tuple[tuple[int, ...], tuple[bool, ...]]]:
            labels = tuple(range(len(factor)))
            orders = itertools.permutations(labels) if factor.permuted else [labels]
            flips = itertools.product([False, True][: 1 + factor.signed], repeat=len(factor))
            return list(itertools.product(orders, flips))

        choices = []
        for listed in zip(*itertools.product(*map(of, self.factors)), strict=True):
            orders, flips = (torch.tensor(c, device=like.device) for c in zip(*listed, strict=True))
            choices.append((orders, flips))
        return self._build_relabelling(like.expand(self.copies, -1), choices)

    def copy_index(self, values: Tensor) -> Tensor:
        """Return the copy that each draw is in, numbered as the `elements` are."""
        marks = torch.arange(1, values.shape[1] + 1, device=values.device).double()
        sources, signs = self.folding(values)
        unfolded = torch.empty_like(signs, dtype=marks.dtype).scatter_(1, sources, signs * marks)
        images = self.elements(marks)(marks.expand(self.copies, -1))
        return torch.cdist(unfolded, images).argmin(1)

    def _build_relabelling(self, like: Tensor, choices: list[tuple[Tensor, Tensor]]) -> Relabelling:
        relabelling = Relabelling.identity(like)
        for factor, (order, negated) in zip(self.factors, choices, strict=True):
            relabelling = factor.write(relabelling, order, negated)
        return relabelling

    def _matches(self, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        features = _features(values, self.positive)
        return [self._match(factor, features) for factor in self.factors]

    def _costs(self, factor: Factor, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cost of each component in each place, without and with a sign flip.

        The cost is −log of a Student-t density (4 degrees of freedom) centred on the pivot.
        Both have shape (draws, place, component), or without a permutation (draws, place, 1).
        """
        # Put the draws on the last axis: torch is faster when its inner loop is long.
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
        order = _greedy_assignment(plain.minimum(flipped).contiguous())
        return order, (flipped < plain).gather(2, order.unsqueeze(2)).squeeze(2)


def _greedy_assignment(costs: Tensor) -> Tensor:
    """Return the component for each place, by repeatedly taking the cheapest remaining pair."""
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


def _median_and_spread(features: Tensor) -> tuple[Tensor, Tensor]:
    pivot = features.median(0).values
    widths = 1.48 * (features - pivot).abs().median(0).values
    return pivot, widths.maximum(1e-6 * pivot.abs()).clamp(min=1e-30)
