"""Probes where the basin of a narrower mode would lie.

A mode a few times narrower than its neighbour has a small basin, and does not affect V outside it.
In ten or more dimensions hundreds of explorers miss it, but 100,000 probes may find it.
"""

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import normal_like, uniform_like
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.found import Found
from torch_bdl.sampler.warmup.numbers import WARMUP
from torch_bdl.sampler.warmup.starts import spread_of


def narrow_basins(found: Found, context: Context) -> Tensor:
    """Guess where a mode might be, and shift the guess away from the nearest known mode.

    If a mode is ρ times as wide as its neighbour, the centre of its basin is shifted away from the
    neighbour by ρ² / (1 − ρ²) of their distance.
    """
    known, generator = found.basins.gaussians, context.generator
    prior = context.target.draw_start(2 * effort.explorers(context), generator)
    centre, spread = prior.median(0).values, spread_of(prior)
    distance = (displacement(known.means - centre, context.period) / spread).square().mean().sqrt()
    count = effort.probes(known, context)
    kind, reach, push = uniform_like(centre.new_empty(3, count, 1), generator)
    # The guesses are 0.3 to 1.2 times as far from the prior's centre as the known modes are. A
    # quarter use the prior's width instead, since the known modes may all lie at its centre.
    radius = distance.where(kind > 0.25, 1.0) * (0.3 + 0.9 * reach)
    points = centre + radius * spread * normal_like(centre.expand(count, -1), generator)
    for _ in range(2):  # Shift in two halves, since the first may change which mode is nearest.
        away = displacement(points - known.means[known.nearest(points)], context.period)
        points = torch.addcmul(points, push, away, value=WARMUP.longest_push / 2)
    return points
