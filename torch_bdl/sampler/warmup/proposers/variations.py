"""Points that differ from a known mode in a few coordinates, as another mode often does."""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import cycled, uniform_like
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.found import Found


def varied_modes(found: Found, context: Context) -> Tensor:
    known, explorers = found.basins.gaussians, effort.explorers(context)
    count = max(2 * explorers, min(effort.probes(known, context) // 3, explorers * known.dim // 2))
    labels = torch.multinomial(known.weights.sqrt(), count, True, generator=context.generator)
    prior = context.target.draw_start(2 * explorers, context.generator)
    return varied(known.means[labels], cycled(prior, count), context.generator)


def varied(points: Tensor, prior: Tensor, generator: torch.Generator) -> Tensor:
    """Replace some coordinates of each point (points, dim), usually one, by a prior draw's."""
    dim, uniform = points.shape[1], uniform_like(points, generator)
    shares = dim ** (uniform_like(points[:, :1], generator).square() - 1) - 1 / dim
    return prior.where(uniform <= shares.maximum(uniform.amin(1, True)), points)
