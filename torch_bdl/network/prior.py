"""The priors on a network's weights and noise, and the names of its other sites."""

import math
from collections.abc import Mapping

import pyro.distributions as dist
import torch
from torch import Tensor

NOISE_SITE = "noise_scale"
OBSERVED_SITE = "y"

# 1 / sd² is Gamma with this shape and rate: as if one more row had been seen, with a residual of
# 0.1. That stops a network with more weights than rows from claiming that there is no noise.
NOISE_SHAPE, NOISE_RATE = 0.5, 0.005
# Variance times fan-in. At 2 a ReLU layer keeps the size of its signal; tanh needs rather more.
INNER_VARIANCE = 4.0


def weight_scales(shapes: Mapping[str, torch.Size], prior_scale: float) -> dict[str, float]:
    """Return each parameter's prior sd.

    The first and last matrices, and all vectors, have `prior_scale` itself. The matrices between
    them are narrowed by their fan-in, or the prior's functions would grow wilder with each layer.
    """
    scales = dict.fromkeys(shapes, prior_scale)
    for name in [name for name, shape in shapes.items() if len(shape) > 1][1:-1]:
        fan_in = math.prod(shapes[name][1:])
        scales[name] *= math.sqrt(min(1, INNER_VARIANCE / fan_in))
    return scales


def noise_prior(like: Tensor, shape: torch.Size) -> dist.TorchDistribution:
    variance = dist.InverseGamma(like.new_full(shape, NOISE_SHAPE), NOISE_RATE)
    root = dist.transforms.PowerTransform(like.new_tensor(0.5))
    return dist.TransformedDistribution(variance, [root]).to_event()


def noise_potential(log_scales: Tensor) -> tuple[Tensor, Tensor]:
    """Return −log of that prior's density of log sd (particles, outputs), and its gradient."""
    constant = math.lgamma(NOISE_SHAPE) - NOISE_SHAPE * math.log(NOISE_RATE) - math.log(2)
    wall = torch.exp(math.log(NOISE_RATE) - 2 * log_scales)
    terms = torch.add(wall, log_scales, alpha=2 * NOISE_SHAPE)
    return terms.sum(1) + constant * log_scales.shape[1], 2 * (NOISE_SHAPE - wall)
