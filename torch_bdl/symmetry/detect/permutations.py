"""Test candidate symmetries numerically, and keep those that map the heaviest basin to another.

V is compared in unconstrained space. That is the same as comparing the model's own density: if a
relabelling maps a support onto itself, the Jacobian is unchanged, even for a simplex.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from torch_bdl.core.values import positions_of, values_at
from torch_bdl.symmetry.cell import Cell, Factor, Relabelling
from torch_bdl.symmetry.detect import candidates
from torch_bdl.symmetry.detect.checks import (
    CHECKS,
    Evaluable,
    checked_rows,
    holds,
    within_rounding,
)

# A relabelling that moves a basin by this many standard deviations leads to another basin.
OTHER_BASIN = 2.5


def exact_cell(
    typical: Tensor,
    others: Sequence[Tensor],
    parted: bool,
    tries: int,
    space: Evaluable,
    generator: torch.Generator,
) -> Cell | None:
    """Return the cell of the model's exact symmetry, with no pivot yet, or None if it has none.

    Args:
        typical: positions in the heaviest basin, shape (points, dim).
        others: positions in further basins. A sign flip must move each, or the cell's boundary
            would cut one in two.
        parted: whether barriers separated the explorers. If so, components of several entries count
            even if their labels switch within the basin, as those of overlapping components do.
        tries: the most candidates of one family that are tested.
    """
    base = space.base
    cloud = values_at(space.target.to_base(typical), base)
    clouds = [cloud, *(values_at(space.target.to_base(each), base) for each in others)]
    prior = values_at(base.draw_start(CHECKS, generator), base)
    points = torch.cat([checked_rows(cloud), prior])
    positive = (torch.cat([cloud, prior]) >= 0).all(0)
    table = candidates.entries(base.shapes, base.device)
    real = {site: places for site, places in table.items() if not positive[places].all()}

    factors: list[Factor] = []
    for family in (*candidates.permutations(table), *candidates.flips(real)):
        tried = list(islice(family, tries))
        # The smallest first, so that two mixtures in one model are two factors.
        for factor in sorted(
            _screen_factors(tried, points[:1], space), key=lambda f: f.singles.numel()
        ):
            # A permuted component, such as a network's unit, can switch its sign like its label.
            theirs = any(torch.isin(factor.singles, old.singles).all() for old in factors)
            switching = parted and factor.singles.shape[1] > 1 and (factor.permuted or theirs)
            if kept := _verify_factor(factor, points, clouds, switching, space):
                factors = with_factor(factors, kept)
    for factor in factors:
        positive[factor.singles] = positive[factor.singles].all(0)
    return Cell.of(tuple(described(f, True) for f in factors), positive) if factors else None


def distances_moved(relabellings: Relabelling, cloud: Tensor) -> Tensor:
    """Return how far each relabelling moves a basin, in sds of the entry that moves most."""
    if len(cloud) < 2:  # One point has no sd, so it cannot show that the basin moved.
        return cloud.new_zeros(len(relabellings.signs))
    images = relabellings.signs.unsqueeze(1) * cloud[:, relabellings.sources].transpose(0, 1)
    shifts = (images.mean(1) - cloud.mean(0)).abs()
    return (2 * shifts / (cloud.std(0) + images.std(1))).nan_to_num().amax(1)


def moves_basin(relabellings: Relabelling, cloud: Tensor) -> Tensor:
    """Return which relabellings map a basin to a different one. Only those make copies of it."""
    return distances_moved(relabellings, cloud) > OTHER_BASIN


def _locate(values: Tensor, space: Evaluable) -> tuple[Tensor, Tensor]:
    """Return the positions of values, and which of them are inside the supports."""
    positions = positions_of(values, space.base)
    return positions, torch.isclose(values_at(positions, space.base), values, 1e-3, 1e-5).all(1)


def _generators(factor: Factor, like: Tensor) -> Relabelling:
    """Return the group's generators: a cycle and a swap for permutations, or else each flip."""
    labels = torch.arange(len(factor), device=like.device)
    if factor.permuted:
        orders = torch.stack([labels.roll(1), torch.cat([labels[:2].flip(0), labels[2:]])])
        negated = torch.zeros_like(orders, dtype=torch.bool)
    else:
        orders, negated = labels.expand(len(factor), -1), labels == labels.unsqueeze(1)
    return factor.write(Relabelling.identity(like.expand(len(orders), -1)), orders, negated)


def _screen_factors(factors: list[Factor], point: Tensor, space: Evaluable) -> Iterable[Factor]:
    """Return the factors whose first or last generator keeps V at one point: a cheap filter."""
    if not factors:
        return []
    images = []
    for factor in factors:
        generators = _generators(factor, point)
        images.append(generators(point.expand_as(generators.signs))[[0, -1]])
    (start, _), (ends, placed) = _locate(point, space), _locate(torch.cat(images), space)
    held = (within_rounding(start.expand_as(ends), ends, space)[1] & placed).view(-1, 2).any(1)
    return [factor for factor, passed in zip(factors, held.tolist(), strict=True) if passed]


def _verify_factor(
    factor: Factor, points: Tensor, clouds: list[Tensor], switching: bool, space: Evaluable
) -> Factor | None:
    """Return the part of the factor that keeps V unchanged and moves the basin, or None.

    If `switching`, labels switch within the basin, so the factor need not move it.
    """
    sources, signs = generators = _generators(factor, points[:1])
    clouds = clouds[:1] if factor.permuted else clouds
    apart = torch.stack([moves_basin(generators, cloud) for cloud in clouds]).all(0)
    if not (apart := apart | switching).any():
        return None
    images = (signs.unsqueeze(1) * points[:, sources].transpose(0, 1)).flatten(0, 1)
    ends, placed = _locate(images, space)
    held = holds(_locate(points, space)[0], ends.view(len(signs), len(points), -1), space)
    held &= placed.view(len(signs), -1)[:, :-CHECKS].all(1)
    if factor.permuted:
        return factor if held.all() else None
    kept = held & apart
    if not kept.any():
        return None
    return replace(factor, singles=factor.singles[kept], pairs=factor.pairs[kept][:, kept])


def with_factor(factors: list[Factor], new: Factor) -> list[Factor]:
    """Add `new` if it shares no entry with the other factors.

    If it flips the sign of a component that another factor permutes, merge the two.
    """
    for index, old in enumerate(factors):
        places = [torch.cat([f.singles.flatten(), f.pairs.flatten()]) for f in (old, new)]
        if not torch.isin(*places).any():
            continue
        if old.permuted and not (old.signed or new.permuted or old.pairs.numel()):
            # If one component can be flipped, then by permutation all can.
            flipped = torch.isin(old.singles, new.singles[0])
            if flipped.sum() == flipped.sum(1).max() == new.singles.shape[1]:
                words = f"{old.description}, and flipped in sign in {new.description}"
                merged = replace(old, flipped=flipped.any(0), signed=True, description=words)
                return [*factors[:index], merged, *factors[index + 1 :]]
        return factors
    return [*factors, new]


def described(factor: Factor, exact: bool) -> Factor:
    count = len(factor)
    what = f"{count} components can be permuted in"
    if not factor.permuted:
        what = "The sign can be flipped in" if count == 1 else f"{count} signs can be flipped in"
    copies = f"{factor.copies:,} copies" + ("" if exact else ", each with its own weight")
    return replace(factor, description=f"{what} {factor.description}: {copies}.")
