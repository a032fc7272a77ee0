"""Points inside the known modes, where a narrower one may hide: the spike of a spike and slab.

No barrier parts the two, but the wide mode's particles hardly ever fall into the narrow one.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like, uniform_like
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.found import Found
from torch_bdl.sampler.warmup.numbers import WARMUP


def inside_modes(found: Found, context: Context) -> Tensor:
    """Draw from the Gaussians, each time narrowed by a random factor."""
    known, generator = found.basins.gaussians, context.generator
    count = 2 * effort.explorers(context)
    labels = torch.multinomial(known.weights.sqrt(), count, True, generator=generator)
    means = known.means[labels]
    factors = WARMUP.narrowest_core ** uniform_like(means[:, :1], generator)
    return means + factors * known.metric(labels).velocity(normal_like(means, generator))
