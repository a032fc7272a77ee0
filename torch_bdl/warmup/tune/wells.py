"""Independent wells: small parts of the coordinates that are each multimodal by themselves.

Every combination of wells is a mode, so the modes are too many to list. Redraws of each part give
its wells their correct weights.
"""

import math

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.marginals import Marginal
from torch_bdl.moves.redraw import redraw_move
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.basins.groups import connected
from torch_bdl.warmup.found import Found, unseen
from torch_bdl.warmup.numbers import WARMUP


def independent_wells(found: Found, space: Space, generator: torch.Generator) -> list[Tensor]:
    """Return each part's columns, if the basins are too many and redraws move between them."""
    # Components with several entries belong to a mixture. They compete for the data, so they are
    # not independent.
    mixture = any(f.permuted and f.singles.shape[1] > 1 for f in space.symmetry.factors)
    # Similar wells pass for a near symmetry, which folds many of their basins into one.
    usual_scatter = 0.2 if space.symmetry.approximate else 0.6
    crowded = found.incomplete and (found.scattered > usual_scatter or found.basins.lost)
    if mixture or not crowded:
        return []
    points = arrived(found)
    if points.size < 2:
        return []
    widths = _widths(points)
    parts = _dependent_parts(points.positions, points.positions.std(0) > 2 * widths)
    if len(parts) < 2 or max(map(len, parts)) > WARMUP.widest_part:
        return []
    # If many explorers are in the same wells, the wells are not what made the basins so many.
    scaled = (points.positions / widths)[: WARMUP.particles, torch.cat(parts)]
    together = torch.pdist(scaled, math.inf) < WARMUP.well_width
    if together.double().mean() > WARMUP.rare_share:
        return []
    walls = None if space.boundaries is None else space.within_walls
    # The explorers may all have missed a narrow mode, so test the heaviest basin's members too.
    basins = found.basins
    heaviest = (basins.labels == basins.gaussians.weights.argmax()).nonzero().squeeze(1)
    tests = (points, 0.03), (basins.ensemble.take(heaviest).cycled(2 * WARMUP.particles), 0.0)
    for part in parts:
        marginal = Marginal.of(points.positions, part)
        for starts, least in tests:
            moved = redraw_move(starts, space.potential, marginal, walls, generator)[0]
            shifts = displacement(moved.positions - starts.positions, space.period)
            if ((shifts / widths).norm(dim=1) > WARMUP.well_width).double().mean() <= least:
                return []
    return parts


def arrived(found: Found) -> Ensemble:
    """Return the explorers, less the quarter of highest V."""
    return found.ends.lowest(3 * found.ends.ensemble.size // 4).ensemble


def one_well(points: Ensemble, period: Tensor | None) -> Gaussians:
    """Return one diagonal Gaussian with the widths of a single well."""
    return Gaussians.from_scales(points.positions[:1], _widths(points)[None], period)


def with_findings(found: Found, parts: tuple[Marginal, ...], particles: Ensemble) -> Found:
    """Add the missed weight, estimated per part from the hits of each particle's well."""
    explorers = found.ends.independent().ensemble
    here, there = (each.positions / _widths(particles) for each in (particles, explorers))
    weights, missing = torch.full_like(here[:, 0], 1 / len(here)), 0.0
    for part in parts:
        distances = torch.cdist(here[:, part.columns], there[:, part.columns])
        reach = WARMUP.well_width * math.sqrt(len(part.columns))
        missing += unseen(weights, (distances < reach).sum(1))
    note = (
        f"The modes are too many to list: {len(parts)} nearly independent groups of coordinates "
        "each have several modes. Birth-death weighs the modes of each group separately."
    )
    return found.noted([note], unseen=missing)


def _widths(points: Ensemble) -> Tensor:
    """Estimate each coordinate's sd within a well from gradients, as positions span many wells."""
    return (1 / (1.48 * points.gradients.abs().median(0).values)).minimum(points.positions.std(0))


def _dependent_parts(positions: Tensor, multimodal: Tensor) -> list[Tensor]:
    """Group the coordinates that have several wells (`multimodal`) by their correlations."""
    offsets = positions - positions.mean(0)
    correlations = torch.cat([offsets, offsets.abs()], 1).T.corrcoef().nan_to_num().abs()
    dim = positions.shape[1]
    strongest = correlations.view(2, dim, 2, dim).amax((0, 2))
    labels = connected(
        (strongest > 5 / math.sqrt(len(positions))) & multimodal & multimodal[:, None]
    )
    return [(labels == label).nonzero().squeeze(1) for label in labels[multimodal].unique()]
