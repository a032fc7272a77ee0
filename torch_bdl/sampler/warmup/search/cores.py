"""Look for a narrow core inside a known mode, such as the spike of a spike-and-slab density.

No barrier parts the two, but entropy does: particles of the wide mode hardly ever fall into the
core, though it may hold most of the weight. A descent of V leads straight to it.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like, uniform_like
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.describe.barriers import cool
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.describe.groups import mean_by
from torch_bdl.sampler.warmup.describe.levels import phase_gap

# Points followed downhill, and the looks inside one known mode from which each is the lowest.
FOLLOWED, LOOKS = 64, 16
# A core may have a core of its own, which a descent runs on into. So points are also put between
# a core and its mode, down to this share of the way.
NEAREST = 0.01


def cores(basins: Basins, context: Context) -> Ensemble | None:
    """Return points far below their basin's usual V, or None. Most are at a mere peak."""
    if not context.target.batched:
        return None
    known, generator = basins.gaussians, context.generator
    levels = mean_by(basins.ensemble.potentials, basins.labels)

    def deep(points: Ensemble) -> Ensemble:
        depths = levels[known.nearest(points.positions)] - points.potentials
        return points.take((depths > phase_gap(points.dim)).nonzero().squeeze(1))

    def around(centres: Tensor, shares: Tensor) -> Ensemble:
        offsets = known.metric(known.nearest(centres)).velocity(normal_like(centres, generator))
        return context.at(centres + shares * offsets)

    labels = torch.multinomial(known.weights.sqrt(), FOLLOWED, True, generator=generator)
    means = known.means[labels.repeat_interleave(LOOKS)]
    points = around(means, uniform_like(means[:, :1], generator))
    lowest = points.potentials.view(FOLLOWED, LOOKS).argmin(1)
    points = points.take(lowest + LOOKS * torch.arange(FOLLOWED, device=lowest.device))
    points = deep(cool(points, known.metric(labels), context))
    if not points.size:
        return None
    between = around(points.positions, NEAREST ** uniform_like(points.positions[:, :1], generator))
    return Ensemble.join([points, deep(between)])
