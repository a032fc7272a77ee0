"""Look for narrow modes that no explorer reached, at one gradient a look.

A mode a few times narrower than its neighbour has a small basin, and outside it leaves no trace
in V. From ten dimensions on, hundreds of explorers miss it, whereas a hundred thousand single
points may not. Those whose V or ∇V the known modes do not explain are followed downhill.
"""

from collections.abc import Iterator
from itertools import repeat

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble, normal_like, uniform_like
from torch_bdl.core.gaussians import Gaussians, log_sum
from torch_bdl.sampler.stage import SECOND, Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.barriers import cool, find_basins
from torch_bdl.sampler.warmup.describe.basins import NEGLIGIBLE
from torch_bdl.sampler.warmup.search.explorers import spread_of

# Points are looked at until this much work is done, in batches of this size.
WORK, BATCH = 0.15 * SECOND, 4096
# A guess at a mode lies between these multiples of the known ones' distance from the centre.
NEAREST, FURTHEST = 0.3, 1.2
# A mode ρ times as wide as its neighbour has the middle of its basin pushed away from that by
# ρ² / (1 − ρ²) of their distance. This is for ρ = 0.65; wider modes are easy to find.
PUSH, PUSHES = 0.7, 2
# The points followed downhill for each kind of surprise.
FOLLOWED = 48
# Their first step, in standard deviations of a known mode, is short enough to stay in a needle.
FIRST_STEP = 0.01
# A point this many standard deviations from a mode's mean is no part of it.
FAR = 10.0


def probes(
    known: Gaussians, explored: Tensor, first: bool, stint: float, context: Context
) -> tuple[Ensemble, Tensor] | None:
    """Return points at the bottom of deep basins that no explorer reached, or None.

    With them comes which are variations on a known mode, and not guesses from afar.

    Args:
        explored: where the explorers ended, shape (explorers, dim).
        first: whether no probes went before.
        stint: how many times the usual work to do.
    """
    if not context.target.batched:
        return None
    peaks = context.at(known.means)
    found, surprises, kinds = [], [], []
    for positions, varied in _places(known, stint, context):
        points = context.at(positions)
        surprise = _surprises(points, known)
        rows = _most(surprise)
        found.append(points.take(rows))
        surprises.append(surprise[:, rows])
        kinds.append(torch.full_like(rows, varied, dtype=torch.bool))
    rows = _most(torch.cat(surprises, 1))
    points, variations = Ensemble.join(found).take(rows), torch.cat(kinds)[rows]

    metric = known.metric(known.nearest(points.positions))
    points = cool(cool(points, metric, context, FIRST_STEP), metric, context)
    # Being narrower, a mode that matters is at least about as deep as those known.
    level = peaks.potentials[known.weights.argmax()]
    rows = (points.potentials < level + NEGLIGIBLE).nonzero().squeeze(1)
    points, variations = points.take(rows), variations[rows]
    if not points.size:
        return None
    new = _in_new_basins(points, peaks, explored, known, context)
    if first:
        # In many dimensions two modes need no barrier: the wider one's peak may slope down to the
        # other. A funnel's neck looks the same, so that is tried only once.
        distances = known.whiten(points.positions).square().sum(1).amin(0)
        new |= (points.potentials < level) & (distances > 2 * points.dim + FAR**2)
    return (points.take(new.nonzero().squeeze(1)), variations[new]) if new.any() else None


def _places(known: Gaussians, stint: float, context: Context) -> Iterator[tuple[Tensor, bool]]:
    """Yield batches of points to look at, shape (points, dim), and whether they are variations."""
    dim, generator = context.target.dim, context.generator
    start = context.target.draw_start(2 * effort.explorers(context), generator)
    centre, spread = start.median(0).values, spread_of(start)
    # Making and judging a point costs about this much, beside its gradient.
    cost = context.row_cost(context.target) + dim * len(known) * (20 + known.rank / 4)
    # A few dimensions are soon covered.
    count = int(min(stint * WORK / cost, BATCH * 4.0 ** min(dim, 3)))
    for first in range(0, max(count, len(start)), BATCH):
        guesses = _guesses(
            max(len(start), min(BATCH, count - first)), known, centre, spread, context
        )
        yield from zip(known.chunks(guesses), repeat(False))
    for _ in range(min(count // 3, 256 * dim) // len(start) + 1):
        yield from zip(known.chunks(_variations(known, start, generator)), repeat(True))


def _guesses(
    count: int, known: Gaussians, centre: Tensor, spread: Tensor, context: Context
) -> Tensor:
    """Guess where a mode might be, and return the middle of the basin that it would have."""
    distance = (displacement(known.means - centre, context.period) / spread).square().mean().sqrt()
    kind, reach, push = uniform_like(centre.new_empty(3, count, 1), context.generator)
    # A quarter go by the prior alone, since the known modes may all lie at its centre.
    radius = distance.where(kind > 0.25, 1.0) * (NEAREST + (FURTHEST - NEAREST) * reach)
    points = centre + radius * spread * normal_like(centre.expand(count, -1), context.generator)
    for _ in range(PUSHES):
        away = displacement(points - known.means[known.nearest(points)], context.period)
        points = torch.addcmul(points, push, away, value=PUSH / PUSHES)
    return points


def _variations(known: Gaussians, fresh: Tensor, generator: torch.Generator) -> Tensor:
    """Return known means with a few coordinates taken from `fresh`: modes often differ in few."""
    count, dim = fresh.shape
    sources = torch.multinomial(known.weights.sqrt(), count, True, generator=generator)
    # One coordinate in most points, and up to about √dim of them.
    uniform = uniform_like(fresh, generator)
    shares = dim ** (uniform_like(fresh[:, :1], generator).square() / 2 - 1) - 1 / dim
    return fresh.where(uniform <= shares.maximum(uniform.amin(1, True)), known.means[sources])


def _surprises(points: Ensemble, known: Gaussians) -> Tensor:
    """Return how far ∇V turns from every Gaussian's, and V falls below theirs: (2, points)."""
    offsets, slopes = known.whiten(points.positions), points.gradients.T
    slopes = known.stretched(known.scales.unsqueeze(2) * slopes, 1)
    distances = offsets.square().sum(1)
    cosines = (offsets * slopes).sum(1) / (distances * slopes.square().sum(1)).sqrt()
    fall = -log_sum(known.log_terms(distances)) - points.potentials
    return torch.stack([-cosines.amax(0), fall]).nan_to_num(-torch.inf)


def _most(surprises: Tensor) -> Tensor:
    return surprises.topk(min(FOLLOWED, surprises.shape[1])).indices.unique()


def _in_new_basins(
    points: Ensemble, peaks: Ensemble, explored: Tensor, known: Gaussians, context: Context
) -> Tensor:
    """Explorers are asked too, as they also know the basins that proved too light to keep."""
    scale = known.deviations.median(0).values
    gaps = torch.cdist((points.positions / scale).double(), (explored / scale).double())
    neighbours = Ensemble.at(explored[gaps.argmin(1).unique()], context.potential)
    together = Ensemble.join([points, peaks, neighbours])
    metric = known.metric(known.nearest(together.positions))
    basins = find_basins(together, metric, scale, context)
    return ~torch.isin(basins[: points.size], basins[points.size :])
