"""Candidate symmetries, guessed from the sites' shapes and names. Each is tested before use."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

import torch
from torch import Tensor

from torch_bdl.core.values import by_site, joined
from torch_bdl.problem import Base
from torch_bdl.symmetry.cell import Factor

# A longer axis of a site is assumed to index data, not components.
LONGEST_AXIS = 64

Table = dict[str, Tensor]
"""For each site, the indices of its entries in the flat vector of values, in the site's shape."""


def entries(shapes: Mapping[str, torch.Size], device: torch.device) -> Table:
    """Return the table of the sites. Those named like `mu_0`, `mu_1` are stacked into one."""
    table = by_site(torch.arange(sum(s.numel() for s in shapes.values()), device=device), shapes)
    families = defaultdict(list)
    for site, places in table.items():
        families[re.sub(r"\d+(?=\D*$)", "*", site), places.shape].append(site)
    return {
        name if len(sites) > 1 else sites[0]: (
            torch.stack([table[site] for site in sites]) if len(sites) > 1 else table[sites[0]]
        )
        for (name, _), sites in families.items()
    }


def coordinates(target: Base) -> Table | None:
    """Like `entries`, for unconstrained coordinates. None if a support depends on other sites."""
    numbers = torch.arange(target.dim, device=target.device).to(target.dtype).unsqueeze(0)
    params = target.to_params(numbers)
    shapes = {site: params[site].shape[1:] for site in target.shapes}
    in_order = torch.equal(joined(params, shapes).to(numbers), numbers)
    return entries(shapes, target.device) if in_order else None


def value_places(table: Table, target: Base) -> Tensor:
    """Return each coordinate's place among the values, or −1 if its site has another shape."""
    values = entries(target.shapes, target.device)
    found = torch.full((target.dim,), -1, device=target.device)
    for site, places in table.items():
        if site in values and values[site].shape == places.shape:
            found[places] = values[site]
    return found


def permutations(table: Table) -> Iterator[Iterator[Factor]]:
    """For each length of axis, yield the ways to permute it in some sites, the likeliest first."""
    for length in _lengths(table):
        yield map(partial(_permutation, table, length=length), _choices(table, length, True))


def flips(table: Table) -> Iterator[Iterator[Factor]]:
    """Like `permutations`, for sign flips of the slices along an axis, and of whole sites."""
    for length in _lengths(table):
        yield map(partial(_flip, table, length=length), _choices(table, length, False))
    whole = {site: places.reshape(1, -1) for site, places in table.items()}
    subsets = (c for n in range(len(table)) for c in itertools.combinations(whole, n + 1))
    yield (_flip(whole, dict.fromkeys(subset, (0,)), 1) for subset in subsets)


def _lengths(table: Table) -> list[int]:
    """Return the axis lengths, with the one that most sites share first."""
    lengths = [n for places in table.values() for n in set(places.shape) if 1 < n <= LONGEST_AXIS]
    return sorted(set(lengths), key=lambda n: (-lengths.count(n), -n))


def _choices(table: Table, length: int, twice: bool) -> Iterator[dict[str, tuple[int, ...]]]:
    """Yield the choices {site: axes} among the axes of this length, the likeliest first.

    By default each site uses its first such axis. Choices with fewer exceptions come earlier. If
    `twice`, a site may use two axes, as a transition matrix does.
    """
    options: dict[str, list[tuple[int, ...]]] = {}
    for site, places in table.items():
        if axes := [axis for axis, size in enumerate(places.shape) if size == length]:
            options[site] = [*((axis,) for axis in axes), ()]
            options[site] += itertools.combinations(axes, 2) if twice else []
    for departures in range(len(options) + 1):
        for sites in itertools.combinations(options, departures):
            for others in itertools.product(*(options[site][1:] for site in sites)):
                chosen = {site: listed[0] for site, listed in options.items()}
                chosen |= zip(sites, others, strict=True)
                if any(chosen.values()):
                    yield {site: axes for site, axes in chosen.items() if axes}


def _permutation(table: Table, chosen: dict[str, tuple[int, ...]], length: int) -> Factor:
    singles, pairs = [], [next(iter(table.values())).new_empty(length, length, 0)]
    for site, axes in chosen.items():
        places = table[site].movedim(axes, tuple(range(len(axes))))
        if len(axes) == 2:
            pairs.append(places.reshape(length, length, -1))
            places = pairs[-1].diagonal().T
        singles.append(places.reshape(length, -1))
    own = torch.cat(singles, 1)
    none = torch.zeros_like(own[0], dtype=torch.bool)
    return Factor(own, torch.cat(pairs, 2), none, True, False, _named(chosen))


def _flip(table: Table, chosen: dict[str, tuple[int, ...]], length: int) -> Factor:
    own = torch.cat([table[s].movedim(a, 0).reshape(length, -1) for s, (a,) in chosen.items()], 1)
    every = torch.ones_like(own[0], dtype=torch.bool)
    name = _named(chosen) if length > 1 else ", ".join(chosen)
    return Factor(own, own.new_empty(length, length, 0), every, False, True, name)


def _named(chosen: dict[str, tuple[int, ...]]) -> str:
    words = {1: "axis", 2: "axes"}
    return ", ".join(
        f"{site} ({words[len(axes)]} {' and '.join(map(str, axes))})"
        for site, axes in chosen.items()
    )
