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

from torch_bdl.core.sticks import Sticks, from_log_weights, with_log_weights
from torch_bdl.core.symmetry import Cell, Factor, Relabelling
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.values import values_at
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.frames import candidates
from torch_bdl.sampler.warmup.frames.symmetries import (
    described,
    distances_moved,
    moves_basin,
    with_factor,
)
from torch_bdl.sampler.warmup.numbers import WARMUP


class Layout(NamedTuple):
    """One way to read the sampler's coordinates as the entries of components."""

    table: candidates.Table  # each site's places among the coordinates and appended log weights
    sticks: tuple[Sticks, ...]
    shown: Tensor  # each entry's index among the sites' values, or −1


def near_cell(
    typical: Tensor, others: Sequence[Tensor], parted: bool, context: Context
) -> Cell | None:
    """Return the cell round a basin's best labelling, or None if it has no near symmetry.

    Args:
        typical: positions in the heaviest basin, shape (points, dim).
        others, parted: as for `symmetries`.
    """
    if context.boundaries is not None or context.frame.centring is not None:
        return None
    found = [
        (_factors(each, [typical, *others], parted, context), each)
        for each in _layouts(typical, context)
    ]
    found = [pair for pair in found if pair[0][0]]
    if not found:
        return None
    (factors, _), layout = min(found, key=lambda pair: pair[0][1])
    positive = torch.zeros_like(layout.shown, dtype=torch.bool)
    blank = Cell.of(factors, positive, exact=False, sticks=layout.sticks, shown=layout.shown)
    return centred_on_best_labelling(blank, typical, context)


def centred_on_best_labelling(cell: Cell, typical: Tensor, context: Context) -> Cell:
    """Centre the cell on the labelling of lowest V, since the search sees only the cell."""
    entries = with_log_weights(typical, cell.sticks)
    cell = cell.around(entries, ordered=False)
    entries = cell.folding(entries)(entries)
    for factor in cell.factors:
        for _ in range(WARMUP.labelling_rounds):
            swaps = _swaps(factor, entries, len(factor) ** 2, context.generator)
            changes = _potential_changes(
                swaps, _subsample_rows(entries)[:4], cell.sticks, context
            ).mean(1)
            if not changes.min() < -0.5:
                break
            best = changes.argmin()
            entries = swaps.signs[best] * entries[:, swaps.sources[best]]
    return cell.around(entries, ordered=False)


def _factors(
    layout: Layout, basins: list[Tensor], parted: bool, context: Context
) -> tuple[tuple[Factor, ...], tuple[float, float]]:
    """Return the factors that this layout has, and a key that is lowest for the best layout."""
    clouds, scored = [with_log_weights(each, layout.sticks) for each in basins], []
    for family in (*candidates.permutations(layout.table), *candidates.flips(layout.table)):
        for factor in islice(family, effort.explorers(context) // 16):
            if scatter := _swap_scatter(factor, clouds, layout.sticks, parted, context):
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
    factor: Factor, clouds: list[Tensor], sticks: Sequence[Sticks], parted: bool, context: Context
) -> float | None:
    """Return the sd of a swap's change in V over the mode, or None if no swap makes a copy."""
    entries, *others = clouds
    swaps = _swaps(factor, entries, WARMUP.most_swaps, context.generator)
    apart = moves_basin(swaps, entries)
    # A mixture's components have several entries, and their labels may switch within a basin.
    switching = parted and factor.permuted and factor.singles.shape[1] > 1
    clear = apart.double().mean() >= WARMUP.swaps_that_leave and all(
        moves_basin(swaps, e).any() for e in others
    )
    if not (apart.any() and (switching or clear)):
        return None
    # Flipping a single number gives two modes, or independent wells. Those need no symmetry.
    settled = entries.mean(0).abs() > 2 * entries.std(0)
    if not factor.permuted and settled[factor.singles].sum(1).min() < 2:
        return None
    changes = _potential_changes(swaps, _subsample_rows(entries), sticks, context).nan_to_num(
        1e6, 1e6, -1e6
    )
    most = (
        WARMUP.swap_scatter
        if factor.singles.shape[1] > 1 and factor.permuted
        else WARMUP.plain_swap_scatter
    )
    copies = apart & (changes.mean(1) < WARMUP.comparable_height) & (changes.std(1) < most)
    # If the swap led to the same mode's tail, d sds away, the change in V would have an sd ≥ d.
    copies &= changes.std(1) < distances_moved(swaps, entries) / 4
    # Most swaps must pass: two components that are alike by chance are not a symmetry.
    if changes.std(1).median() > most or not (copies.any() if factor.permuted else copies.all()):
        return None
    return float(changes.std(1).mean()) + 1e-9


def _swaps(factor: Factor, like: Tensor, most: int, generator: torch.Generator) -> Relabelling:
    """Return all swaps of two components and flips of one, or a random `most` of them."""
    places = torch.arange(len(factor), device=like.device)
    first, second = torch.triu_indices(len(factor), len(factor), device=like.device)
    wanted = torch.where(first == second, factor.signed, factor.permuted).nonzero().squeeze(1)
    rows = wanted[torch.randperm(len(wanted), device=like.device, generator=generator)[:most]]
    first, second = first[rows].unsqueeze(1), second[rows].unsqueeze(1)
    order = torch.where(places == first, second, torch.where(places == second, first, places))
    negated = (places == first) & (first == second)
    return factor.write(Relabelling.identity(like[:1].expand(len(rows), -1)), order, negated)


def _potential_changes(
    swaps: Relabelling, entries: Tensor, sticks: Sequence[Sticks], context: Context
) -> Tensor:
    """Return the rise in V under each swap at each point, shape (swaps, points)."""
    images = swaps.signs.unsqueeze(1) * entries[:, swaps.sources].transpose(0, 1)
    points = torch.cat([entries, images.flatten(0, 1)])
    potentials = context.potential(from_log_weights(points, sticks))[0].view(-1, len(entries))
    return potentials[1:] - potentials[0]


def _subsample_rows(entries: Tensor) -> Tensor:
    return entries[:: max(1, len(entries) // WARMUP.swap_points)][: WARMUP.swap_points]


def _layouts(typical: Tensor, context: Context) -> Iterator[Layout]:
    """Yield the layouts to try.

    In the first, only simplex sites hold weights. Each later one also reads a site with values in
    (0, 1) as stick-breaking fractions.
    """
    base, device = context.base, typical.device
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
