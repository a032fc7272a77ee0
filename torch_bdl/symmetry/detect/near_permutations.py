"""Find relabellings that map a mode to another with a similar V.

Most mixtures have such a near symmetry and no exact one: each component has its own prior, or the
weights come from stick-breaking. Sampling applies a Metropolis test to every relabelling, so a
wrong near symmetry costs only time.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Potential
from torch_bdl.core.values import values_at
from torch_bdl.problem import Base
from torch_bdl.symmetry.cell import Cell, Factor
from torch_bdl.symmetry.detect import candidates
from torch_bdl.symmetry.detect.checks import Evaluable
from torch_bdl.symmetry.detect.permutations import (
    described,
    distances_moved,
    moves_basin,
    with_factor,
)
from torch_bdl.symmetry.near import potential_changes, some_swaps, subsample_rows
from torch_bdl.symmetry.sticks import Sticks, with_log_weights

# A near symmetry is tested with at most this many swaps.
MOST_SWAPS = 15
# A copy counts if its V is at most this much higher: a weight of 1 in 1,000.
COMPARABLE_HEIGHT = 7.0
# The largest sd, within a mode, of the change in V under a swap. An empty component's prior gives
# up to 5, and a swap that changes the likelihood gives 100. The second limit is for swaps of single
# entries and for sign flips, which may link two modes by chance.
SWAP_SCATTER, PLAIN_SWAP_SCATTER = 10.0, 1.0
# The fraction of swaps that must lead to another basin. With independent wells, half do.
SWAPS_THAT_LEAVE = 0.6


class Layout(NamedTuple):
    """One way to read the sampler's coordinates as the entries of components."""

    table: candidates.Table  # each site's places among the coordinates and appended log weights
    sticks: tuple[Sticks, ...]
    shown: Tensor  # each entry's index among the sites' values, or −1


def near_cell(
    typical: Tensor,
    others: Sequence[Tensor],
    parted: bool,
    tries: int,
    space: Evaluable,
    generator: torch.Generator,
) -> Cell | None:
    """Like `exact_cell`, for a near symmetry."""
    if space.target.boundaries is not None:
        return None
    found = []
    for layout in _layouts(typical, space.base):
        clouds = [with_log_weights(each, layout.sticks) for each in (typical, *others)]
        factors, key = _factors(layout, clouds, parted, tries, space.potential, generator)
        if factors:
            found.append((key, factors, layout))
    if not found:
        return None
    _, factors, layout = min(found, key=lambda each: each[0])
    positive = torch.zeros_like(layout.shown, dtype=torch.bool)
    return Cell.of(factors, positive, exact=False, sticks=layout.sticks, shown=layout.shown)


def _factors(
    layout: Layout,
    clouds: list[Tensor],
    parted: bool,
    tries: int,
    potential: Potential,
    generator: torch.Generator,
) -> tuple[tuple[Factor, ...], tuple[float, float]]:
    """Return the factors that this layout has, and a key that is lowest for the best layout."""
    scored = []
    for family in (*candidates.permutations(layout.table), *candidates.flips(layout.table)):
        for factor in islice(family, tries):
            if scatter := _swap_scatter(
                factor, clouds, layout.sticks, parted, potential, generator
            ):
                scored.append((not factor.permuted, scatter, factor))
    # If two factors overlap, prefer the one whose change in V varies least. The true one changes
    # only the prior.
    factors: list[Factor] = []
    total = 0.0
    for _, scatter, factor in sorted(scored, key=lambda each: each[:2]):
        before, factors = len(factors), with_factor(factors, factor)
        total += scatter * (len(factors) - before)
    copies = torch.tensor([float(factor.copies) for factor in factors]).double().log().sum()
    return tuple(described(factor, False) for factor in factors), (-float(copies), total)


def _swap_scatter(
    factor: Factor,
    clouds: list[Tensor],
    sticks: Sequence[Sticks],
    parted: bool,
    potential: Potential,
    generator: torch.Generator,
) -> float | None:
    """Return the sd of a swap's change in V over the mode, or None if no swap makes a copy."""
    entries, *others = clouds
    swaps = some_swaps(factor, entries, MOST_SWAPS, generator)
    apart = moves_basin(swaps, entries)
    # A mixture's components have several entries, and their labels may switch within a basin.
    switching = parted and factor.permuted and factor.singles.shape[1] > 1
    clear = apart.double().mean() >= SWAPS_THAT_LEAVE and all(
        moves_basin(swaps, e).any() for e in others
    )
    if not (apart.any() and (switching or clear)):
        return None
    # Flipping a single number gives two modes, or independent wells. Those need no symmetry.
    settled = entries.mean(0).abs() > 2 * entries.std(0)
    if not factor.permuted and settled[factor.singles].sum(1).min() < 2:
        return None
    changes = potential_changes(swaps, subsample_rows(entries), sticks, potential).nan_to_num(
        1e6, 1e6, -1e6
    )
    most = SWAP_SCATTER if factor.singles.shape[1] > 1 and factor.permuted else PLAIN_SWAP_SCATTER
    copies = apart & (changes.mean(1) < COMPARABLE_HEIGHT) & (changes.std(1) < most)
    # If the swap led to the same mode's tail, d sds away, the change in V would have an sd ≥ d.
    copies &= changes.std(1) < distances_moved(swaps, entries) / 4
    # Most swaps must pass: two components that are alike by chance are not a symmetry.
    if changes.std(1).median() > most or not (copies.any() if factor.permuted else copies.all()):
        return None
    return float(changes.std(1).mean()) + 1e-9


def _layouts(typical: Tensor, base: Base) -> Iterator[Layout]:
    """Yield the layouts to try.

    In the first, only simplex sites hold weights. Each later one also reads a site with values in
    (0, 1) as stick-breaking fractions.
    """
    device = typical.device
    if (table := candidates.coordinates(base)) is None:
        return
    values = candidates.entries(base.shapes, device)
    point = typical[:1].to(base.dtype)
    seen = values_at(point, base)[0].to(point.dtype)
    plain = Layout(dict(table), (), shown := candidates.value_places(table, base))
    fractions = [
        site
        for site, places in table.items()
        if places.dim() and places.numel() and (shown[places] >= 0).all()
        if torch.allclose(seen[shown[places]], point[0, places].sigmoid())
    ]
    for site, places in table.items():
        if places.dim() and site in values and places.numel():
            breaks = places.shape[-1]
            if values[site].shape == (*places.shape[:-1], breaks + 1):  # a simplex
                offsets = torch.arange(breaks, 0, -1, device=device).to(base.dtype).log()
                plain = _with_sticks(plain, site, places, offsets, values[site], breaks + 1)
    yield plain

    lengths = {size for places in plain.table.values() for size in places.shape}
    for site in fractions:
        places = table[site]
        count = places.shape[-1]
        # K weights come from K − 1 fractions, or from K of which the last is ignored or leaves a
        # remainder.
        for breaks, weights in ((count, count + 1), (count - 1, count), (count, count)):
            if weights in lengths and breaks:
                offsets = point.new_zeros(breaks)
                yield _with_sticks(plain, site, places[..., :breaks], offsets, None, weights)


def _with_sticks(
    layout: Layout, site: str, places: Tensor, offsets: Tensor, shown: Tensor | None, weights: int
) -> Layout:
    """Replace a site's coordinates in the table by its first `weights` log weights."""
    sticks, start = Sticks(places.reshape(-1, places.shape[-1]), offsets), len(layout.shown)
    appended = torch.arange(start, start + sticks.size, device=places.device)
    table = layout.table | {site: appended.view(*places.shape[:-1], -1)[..., :weights]}
    shown = torch.full_like(appended, -1) if shown is None else shown.flatten()
    return Layout(table, (*layout.sticks, sticks), torch.cat([layout.shown, shown]))
