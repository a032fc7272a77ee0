"""Points that differ from a known mode in a few coordinates, as another mode often does."""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import cycled, uniform_like
from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.space import Space
from torch_bdl.warmup import effort
from torch_bdl.warmup.found import Found


def varied_modes(found: Found, space: Space, budget: Budget, generator: torch.Generator) -> Tensor:
    known, explorers = found.basins.gaussians, effort.explorers(budget)
    count = max(
        2 * explorers,
        min(effort.probes(known, space.target, budget) // 3, explorers * known.dim // 2),
    )
    labels = torch.multinomial(known.weights.sqrt(), count, True, generator=generator)
    prior = space.target.draw_start(2 * explorers, generator)
    return varied(known.means[labels], cycled(prior, count), generator)


def varied(points: Tensor, prior: Tensor, generator: torch.Generator) -> Tensor:
    """Replace some coordinates of each point (points, dim), usually one, by a prior draw's."""
    dim, uniform = points.shape[1], uniform_like(points, generator)
    shares = dim ** (uniform_like(points[:, :1], generator).square() - 1) - 1 / dim
    return prior.where(uniform <= shares.maximum(uniform.amin(1, True)), points)
