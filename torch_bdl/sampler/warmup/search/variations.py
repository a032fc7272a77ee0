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
# Draws of the prior whose components are looked at, to find one for a place.
DRAWS = 3


def components(context: Context) -> Tensor | None:
    """Return each component's entries (K, own): as proved, or else as the shapes suggest."""
    cell = context.frame.cell
    if cell is not None and cell.components:
        return cell.components[0]
    table = candidates.entries(context.target.shapes, context.target.device)
    guess = next(chain(*candidates.permutations(table)), None)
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
    starts = context.at(fresh.where(uniform <= shares.maximum(uniform.amin(1, True)), points))
    if (singles := components(context)) is None:
        return starts
    for kind in (COMPONENT, SPLIT, SWAP):
        if len(rows := (kinds == kind).nonzero().squeeze(1)):
            values, drawn = (values_at(each[rows], target) for each in (points, fresh))
            starts = starts.with_rows(rows, _exchanged(values, drawn, singles, kind, context))
    return starts


def _exchanged(
    values: Tensor, drawn: Tensor, singles: Tensor, kind: int, context: Context
) -> Ensemble:
    """Among many components, single looks at V choose which to give up, and what to put there."""
    count, parts = len(values), len(singles)
    places = singles[uniform_like(values.new_empty(count, parts), context.generator).argsort(1)]
    donor, others = places[:, 0], places[:, 1 : parts if parts > 3 else 2].unbind(1)
    gift = (drawn if kind == COMPONENT else values).gather(1, donor)
    options = [values.scatter(1, place, gift) for place in others]
    if kind == SWAP:
        options = [
            each.scatter(1, donor, values.gather(1, place))
            for each, place in zip(options, others, strict=True)
        ]
    chosen, best = _lowest(options, context)
    if kind != COMPONENT or parts <= 3:
        return chosen
    place = places[torch.arange(count, device=best.device), best + 1]
    pool = values_at(context.target.draw_start(DRAWS * count, context.generator), context.target)
    gifts = pool[:, singles].view(count, DRAWS * parts, -1).unbind(1)
    return _lowest([values.scatter(1, place, gift) for gift in gifts], context)[0]


def _lowest(options: list[Tensor], context: Context) -> tuple[Ensemble, Tensor]:
    """Return for each row the option of lowest V, give or take some luck, and which that is."""
    points, count = context.at(positions_of(torch.cat(options), context.target)), len(options[0])
    luck = 3 * uniform_like(points.potentials, context.generator).log()
    best = (points.potentials + luck).view(-1, count).argmin(0)
    return points.take(best * count + torch.arange(count, device=best.device)), best
