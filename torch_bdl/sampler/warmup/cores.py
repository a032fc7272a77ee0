"""Look for a narrow core inside a known mode, such as the spike of a spike-and-slab density.

No barrier parts the two, but entropy does: particles of the wide mode hardly ever fall into the
core, though it may hold most of the weight. A descent of V leads straight to it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like, uniform_like
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.basins import cool, inside
from torch_bdl.sampler.warmup.colony import Colony, phase_gap
from torch_bdl.sampler.warmup.explorers import Explorers
from torch_bdl.sampler.warmup.groups import mean_by

# Points followed downhill, and the looks inside one known mode from which each is the lowest.
FOLLOWED, LOOKS = 64, 16
# Enough for a step to shrink a thousandfold, and then for a point to leave a mere peak.
TRIAL_SWEEPS = 20
# A core may have a core of its own, which a descent runs on into. So points are also put between
# a core and its mode, down to this share of the way.
NEAREST = 0.01


def cores(colony: Colony, context: Context) -> Ensemble | None:
    """Return points that stay far below their mode's usual V when left to move, or None."""
    if not context.target.batched:
        return None
    known, generator = colony.gaussians, context.generator
    levels = mean_by(colony.ensemble.potentials, colony.labels)

    def deep(points: Ensemble) -> Ensemble:
        depths = levels[known.nearest(points.positions)] - points.potentials
        return points.take((depths > phase_gap(points)).nonzero().squeeze(1))

    def around(centres: Tensor, shares: Tensor) -> Ensemble:
        offsets = known.metric(known.nearest(centres)).velocity(normal_like(centres, generator))
        return Ensemble.at(inside(centres + shares * offsets, context), context.potential)

    def tried(points: Ensemble) -> Ensemble:
        trial = Explorers.release(points, points.size, generator)
        trial = replace(trial, scales=known.scales[known.nearest(points.positions)])
        for _ in range(TRIAL_SWEEPS):
            trial = trial.moved(1.0, context)[0]
        return deep(trial.ensemble)

    labels = torch.multinomial(known.weights.sqrt(), FOLLOWED, True, generator=generator)
    means = known.means[labels.repeat_interleave(LOOKS)]
    points = around(means, uniform_like(means[:, :1], generator))
    lowest = points.potentials.view(FOLLOWED, LOOKS).argmin(1)
    points = points.take(lowest + LOOKS * torch.arange(FOLLOWED, device=lowest.device))
    points = deep(cool(points, known.metric(labels), context))
    if not points.size:
        return None
    between = around(points.positions, NEAREST ** uniform_like(points.positions[:, :1], generator))
    points = tried(Ensemble.join([points, deep(between)]))
    return points if points.size else None
