"""Starts that differ from a point in one part, since a better mode often does."""

from itertools import chain

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, uniform_like
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.values import positions_of, values_at
from torch_bdl.sampler.warmup.describe import candidates

# What is changed: some coordinates, or one component, to a draw of the prior; one component to a
# copy of another, which splits that; or two components' places.
KINDS = COORDINATES, COMPONENT, SPLIT, SWAP = range(4)


def components(context: Context) -> Tensor | None:
    """Return each component's entries (K, own): as proved, or else as the shapes suggest."""
    cell = context.frame.cell
    proved = [factor for factor in (cell.factors if cell else ()) if factor.permuted]
    table = candidates.entries(context.target.shapes, context.target.device)
    guess = next(chain(proved, *candidates.permutations(table)), None)
    return None if guess is None else guess.singles


def possible(context: Context) -> list[bool]:
    """Which kinds apply. A swap changes nothing where it is a symmetry."""
    parts, cell = components(context) is not None, context.frame.cell
    return [True, parts, parts, parts and not (cell and any(f.permuted for f in cell.factors))]


def varied(points: Tensor, kinds: Tensor, context: Context) -> Ensemble:
    """Return a variation on each of points (starts, dim), of the kind that `kinds` names."""
    target, generator, (count, dim) = context.target, context.generator, points.shape
    fresh, uniform = target.draw_start(count, generator), uniform_like(points, generator)
    shares = dim ** -uniform_like(points[:, :1], generator)
    varied = context.at(fresh.where(uniform <= shares.maximum(uniform.amin(1, True)), points))
    rows, singles = (kinds != COORDINATES).nonzero().squeeze(1), components(context)
    if singles is None or not len(rows):
        return varied

    # Among many components, the one to give up is the one whose loss costs least, or nearly.
    parts, kinds = len(singles), kinds[rows].view(-1, 1)
    order = uniform_like(points.new_empty(len(rows), parts), generator).argsort(1)
    tries = parts - 1 if parts > 3 else 1
    values, drawn = (values_at(each[rows], target) for each in (points, fresh))
    donor = singles[order[:, 0]]
    gift = drawn.gather(1, donor).where(kinds == COMPONENT, values.gather(1, donor))
    tried = []
    for place in singles[order[:, 1 : 1 + tries]].unbind(1):
        back = values.gather(1, place).where(kinds == SWAP, values.gather(1, donor))
        tried.append(values.scatter(1, donor, back).scatter(1, place, gift))
    options = context.at(positions_of(torch.cat(tried), target))
    luck = 3 * uniform_like(options.potentials, generator).log()
    best = (options.potentials + luck).view(tries, -1).argmin(0)
    return varied.with_rows(
        rows, options.take(best * len(rows) + torch.arange(len(rows), device=rows.device))
    )
