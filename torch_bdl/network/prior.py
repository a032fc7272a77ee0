"""The priors on a network's weights and noise, and the names of its other sites."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

NOISE_SITE = "noise_scale"
OBSERVED_SITE = "y"

# 1 / sd² is Gamma with this shape and rate: as if one more row had been seen, with a residual of
# 0.1. That stops a network with more weights than rows from claiming that there is no noise.
NOISE_SHAPE, NOISE_RATE = 0.5, 0.005
# The prior variance of an inner matrix, times its fan-in. At 2 a ReLU layer preserves the scale of
# its input; tanh needs more.
INNER_VARIANCE = 4.0
DEGREES = 2.0


@dataclass(frozen=True)
class Prior:
    """Independent normal weights, with one sd for each parameter.

    Attributes:
        scales: Those sds. For a parameter in `learnt`, the initial guess.
        learnt: The parameters whose variance is inferred. It is integrated out, and has no site.
        centres: The means that are not zero.
        noise_unit: The scale of the noise prior. None means 1, which suits standardised targets.
        noise_start: The noise sd that the chains start from.
        start_spread: How far from the `centres` they start, in prior sds.
        degrees: A learnt variance has an inverse gamma prior, so the weights are multivariate t.
            These are its degrees of freedom, by default 2.
    """

    scales: Mapping[str, float]
    learnt: frozenset[str] = frozenset()
    centres: Mapping[str, Tensor] = field(default_factory=dict)
    noise_unit: Tensor | None = None
    noise_start: Tensor | None = None
    start_spread: float = 1.0
    degrees: Mapping[str, float] = field(default_factory=dict)

    def cooled(self, temperature: float) -> "Prior":
        scales = {name: scale * math.sqrt(temperature) for name, scale in self.scales.items()}
        return replace(self, scales=scales)

    def distribution(self, name: str, zeros: Tensor) -> dist.TorchDistribution:
        centre = self.centres.get(name, zeros)
        if name in self.learnt:
            degrees = self.degrees.get(name, DEGREES)
            return _SharedVariance(centre, self.scales[name], degrees, torch.Size())
        return dist.Normal(centre, self.scales[name]).to_event()

    def potential(self, name: str, squares: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """Return −log p of a parameter from Σ (weight − centre)², and the expected precision."""
        scale = self.scales[name]
        if name in self.learnt:
            return _shared_variance_potential(squares, size, scale, self.degrees.get(name, DEGREES))
        constant = size * math.log(scale * math.sqrt(2 * math.pi))
        return squares / (2 * scale**2) + constant, torch.full_like(squares, scale**-2)


def weight_scales(shapes: Mapping[str, torch.Size], prior_scale: float) -> dict[str, float]:
    """Return each parameter's prior sd.

    The first and last matrices, and all vectors, have `prior_scale` itself. The matrices between
    them are narrowed by their fan-in, or the prior's functions would vary more with each layer.
    """
    scales = dict.fromkeys(shapes, prior_scale)
    for name in [name for name, shape in shapes.items() if len(shape) > 1][1:-1]:
        fan_in = math.prod(shapes[name][1:])
        scales[name] *= math.sqrt(min(1, INNER_VARIANCE / fan_in))
    return scales


def learnt_prior(shapes: Mapping[str, torch.Size]) -> Prior:
    """Learn the sd of each matrix, from a guess of 1 / √fan-in.

    Vectors keep an sd of 1: nothing bounds a dead ReLU's bias, which would inflate a learnt sd.
    """
    scales = {name: math.prod(shape[1:]) ** -0.5 for name, shape in shapes.items()}
    return Prior(scales, frozenset(name for name, shape in shapes.items() if len(shape) > 1))


def noise_prior(like: Tensor, shape: torch.Size) -> dist.TorchDistribution:
    variance = dist.InverseGamma(like.new_full(shape, NOISE_SHAPE), NOISE_RATE)
    root = dist.transforms.PowerTransform(like.new_tensor(0.5))
    return dist.TransformedDistribution(variance, [root]).to_event()


def noise_potential(log_scales: Tensor) -> tuple[Tensor, Tensor]:
    """Return −log p and its gradient under `noise_prior`, for log sds (particles, outputs)."""
    constant = math.lgamma(NOISE_SHAPE) - NOISE_SHAPE * math.log(NOISE_RATE) - math.log(2)
    rate_term = torch.exp(math.log(NOISE_RATE) - 2 * log_scales)
    terms = torch.add(rate_term, log_scales, alpha=2 * NOISE_SHAPE)
    return terms.sum(1) + constant * log_scales.shape[1], 2 * (NOISE_SHAPE - rate_term)


def parameter_potential(logs: Tensor, sd: float) -> tuple[Tensor, Tensor]:
    """Return −log p and its gradient, for the normal logs (particles, size) of other parameters."""
    constant = logs.shape[1] * math.log(sd * math.sqrt(2 * math.pi))
    return (logs / sd).square().sum(1) / 2 + constant, logs / sd**2


class MixedNoisePrior(dist.TorchDistribution):
    """The first `scales` entries follow `noise_prior`. The rest are log-normal, with this `sd`."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, ones: Tensor, scales: int, sd: float, batch_shape: Any = ()) -> None:
        self.ones, self.scales, self.sd = ones, scales, sd
        super().__init__(torch.Size(batch_shape), ones.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.positive, self.ones.dim())

    def expand(self, batch_shape: Any, _instance: Any = None) -> "MixedNoisePrior":
        return MixedNoisePrior(self.ones, self.scales, self.sd, batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        scales = noise_prior(self.ones, self.ones.shape).sample(shape).reshape(*shape, -1)
        others = (self.sd * torch.randn_like(scales)).exp()
        values = torch.cat([scales[..., : self.scales], others[..., self.scales :]], -1)
        return values.reshape((*shape, *self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        logs = value.log().reshape(-1, self.ones.numel())
        of_scales = noise_potential(logs[:, : self.scales])[0]
        of_others = parameter_potential(logs[:, self.scales :], self.sd)[0]
        densities = -(of_scales + of_others + logs.sum(1))
        return densities.reshape(value.shape[: value.dim() - self.ones.dim()])


def _shared_variance_potential(
    squares: Tensor, size: int, guess: float, degrees: float
) -> tuple[Tensor, Tensor]:
    """Return −log p of a multivariate t, and the expected precision."""
    prior_squares, count = degrees * guess**2, degrees + size
    constant = (
        math.lgamma(degrees / 2)
        - math.lgamma(count / 2)
        + size / 2 * math.log(math.pi * prior_squares)
    )
    return (squares / prior_squares).log1p() * (count / 2) + constant, count / (
        squares + prior_squares
    )


class _SharedVariance(dist.TorchDistribution):
    """Normal weights that share one variance, which is integrated out: a multivariate t."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(
        self, centre: Tensor, guess: float, degrees: float, batch_shape: torch.Size
    ) -> None:
        self.centre, self.guess, self.degrees = centre, guess, degrees
        super().__init__(batch_shape, centre.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.centre.dim())

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_SharedVariance":
        return _SharedVariance(self.centre, self.guess, self.degrees, torch.Size(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, *[1] * self.centre.dim())
        precisions = dist.Chi2(self.centre.new_full(shape, self.degrees)).sample() / self.degrees
        return dist.Normal(self.centre, self.guess * precisions.rsqrt()).sample()

    def log_prob(self, value: Tensor) -> Tensor:
        squares = (value - self.centre).square().flatten(-self.centre.dim()).sum(-1)
        return -_shared_variance_potential(squares, self.centre.numel(), self.guess, self.degrees)[
            0
        ]
