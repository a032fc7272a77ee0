"""Probes where the basin of a narrower mode would lie.

A mode a few times narrower than its neighbour has a small basin, and does not affect V outside it.
In ten or more dimensions hundreds of explorers miss it, but 100,000 probes may find it.
"""

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import normal_like, uniform_like
from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.space import Space
from torch_bdl.warmup import effort
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import spread_of


def narrow_basins(found: Found, space: Space, budget: Budget, generator: torch.Generator) -> Tensor:
    """Guess where a mode might be, and shift the guess away from the nearest known mode.

    If a mode is ρ times as wide as its neighbour, the centre of its basin is shifted away from the
    neighbour by ρ² / (1 − ρ²) of their distance.
    """
    known = found.basins.gaussians
    prior = space.target.draw_start(2 * effort.explorers(budget), generator)
    centre, spread = prior.median(0).values, spread_of(prior)
    distance = (displacement(known.means - centre, space.period) / spread).square().mean().sqrt()
    count = effort.probes(known, space.target, budget)
    kind, reach, push = uniform_like(centre.new_empty(3, count, 1), generator)
    # The guesses are 0.3 to 1.2 times as far from the prior's centre as the known modes are. A
    # quarter use the prior's width instead, since the known modes may all lie at its centre.
    radius = distance.where(kind > 0.25, 1.0) * (0.3 + 0.9 * reach)
    points = centre + radius * spread * normal_like(centre.expand(count, -1), generator)
    for _ in range(2):  # Shift in two halves, since the first may change which mode is nearest.
        away = displacement(points - known.means[known.nearest(points)], space.period)
        points = torch.addcmul(points, push, away, value=WARMUP.longest_push / 2)
    return points
