"""A posterior, and the ways in which its answer can be known."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Samples = dict[str, Tensor]

# A mean may be off by this many Monte Carlo errors, within these limits in posterior sds.
STANDARD_ERRORS, LEAST_ERROR, MOST_ERROR = 4.5, 0.08, 0.25
# An sd may be off by this many times as much. Its estimate is poor where a mode is rare.
SD_SLACK = 2.0
# The probability of a rare event is judged as if its sd were this.
LEAST_EVENT_SD = 0.15
# A simulated truth may lie outside the draws by this many of their sds.
BEYOND_DRAWS = 0.5


class Moments(NamedTuple):
    """The posterior mean and sd of some quantities, each of shape (quantities,)."""

    quantities: Callable[[Samples], Tensor]
    mean: Tensor
    sd: Tensor

    def error(self, samples: Samples, ess: float) -> float:
        """Return the largest error, as a multiple of what is allowed."""
        draws, allowed = self.quantities(samples), _allowed(ess) * self.sd
        errors = (draws.mean(0) - self.mean, (draws.std(0) - self.sd) / SD_SLACK)
        return float((torch.stack(errors).abs() / allowed).max())


class Probabilities(NamedTuple):
    """The posterior probabilities of some events, shape (events,)."""

    events: Callable[[Samples], Tensor]
    values: Tensor

    def error(self, samples: Samples, ess: float) -> float:
        sd = (self.values * (1 - self.values)).clamp(min=LEAST_EVENT_SD**2).sqrt()
        found = self.events(samples).double().mean(0)
        return float(((found - self.values).abs() / (_allowed(ess) * sd)).max())


class Simulated(NamedTuple):
    """The parameters that made the data. Drawn from the prior, they are a posterior draw too."""

    quantities: Callable[[Samples], Tensor]
    truth: Samples

    def error(self, samples: Samples, ess: float) -> float:
        draws = self.quantities(samples)
        true = self.quantities({name: value.double()[None] for name, value in self.truth.items()})
        outside = torch.maximum(draws.amin(0) - true, true - draws.amax(0)).clamp(min=0)
        return float((outside / (BEYOND_DRAWS * draws.std(0))).max())


class Case(NamedTuple):
    """A model with its data, and what is known of its posterior.

    Attributes:
        answers: Their functions take float64 draws, and return shape (draws, quantities).
        may_warn: Whether the model has a fault of its own, so that a warning is no false alarm.
        seconds: The limit of CPU time.
    """

    model: Callable[[], None]
    answers: list[Moments | Probabilities | Simulated]
    may_warn: bool = False
    seconds: float = 35.0


def sites(*names: str) -> Callable[[Samples], Tensor]:
    """Return the function that puts all entries of these sites side by side."""
    return lambda samples: torch.cat([samples[n].reshape(len(samples[n]), -1) for n in names], 1)


def grid(*ranges: tuple[float, float], points: int = 300) -> Tensor:
    """Return evenly spaced points in a box, shape (points ** axes, axes), in float64."""
    axes = [torch.linspace(low, high, points, dtype=torch.float64) for low, high in ranges]
    return torch.cartesian_prod(*axes).reshape(-1, len(ranges))


def mean_and_sd(
    log_weights: Tensor, means: Tensor, variances: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return the moments of a mixture of points or of parts, whose `means` are (parts, dim)."""
    weights = log_weights.softmax(0)
    mean = weights @ means
    return mean, (weights @ ((means - mean).square() + variances)).sqrt()


def log_normal(x: Tensor, mean: Tensor | float, sd: Tensor | float) -> Tensor:
    """The log density of a normal distribution, less its constant."""
    return -((x - mean) / sd).square() / 2 - torch.as_tensor(sd, dtype=torch.float64).log()


def linear_posterior(
    x: Tensor, y: Tensor, noise: float, prior_sd: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For y ~ N(x b, noise) and b ~ N(0, prior_sd), return the log evidence and b's moments.

    The evidence lacks a term that only y and the noise decide. The moments are the mean and the
    variance. Leading axes of x (..., rows, dim) and of prior_sd (..., dim) broadcast.
    """
    x, y, prior_sd = x.double() / noise, y.double() / noise, prior_sd.double()
    covariance = (x.mT @ x + torch.diag_embed(prior_sd**-2)).inverse()
    score = x.mT @ y
    mean = (covariance @ score.unsqueeze(-1)).squeeze(-1)
    log_evidence = ((mean * score).sum(-1) + covariance.logdet()) / 2 - prior_sd.log().sum(-1)
    return log_evidence, mean, covariance.diagonal(0, -2, -1)


def _allowed(ess: float) -> float:
    return min(max(STANDARD_ERRORS / max(ess, 1) ** 0.5, LEAST_ERROR), MOST_ERROR)
