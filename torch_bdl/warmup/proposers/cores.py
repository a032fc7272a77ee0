"""Probes inside the known modes, to find a narrower mode there, as with a spike-and-slab prior.

No barrier separates the two modes, but the wide one's particles hardly ever enter the narrow one.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import normal_like, uniform_like
from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.space import Space
from torch_bdl.warmup import effort
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP


def inside_modes(found: Found, space: Space, budget: Budget, generator: torch.Generator) -> Tensor:
    """Draw from the Gaussians, each time narrowed by a random factor."""
    known = found.basins.gaussians
    count = 2 * effort.explorers(budget)
    labels = torch.multinomial(known.weights.sqrt(), count, True, generator=generator)
    means = known.means[labels]
    factors = WARMUP.narrowest_core ** uniform_like(means[:, :1], generator)
    return means + factors * known.metric(labels).velocity(normal_like(means, generator))
