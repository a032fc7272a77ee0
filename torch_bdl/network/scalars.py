"""Distributions of single numbers, whose moments are plain operations that can be exported."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints
from torch.distributions.utils import broadcast_all


class StudentT(Distribution):
    """Student's t with over 2 degrees of freedom, so that it has a variance."""

    arg_constraints: dict[str, Any] = {  # noqa: RUF012
        "df": constraints.greater_than(2.0),
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    support: Any = constraints.real

    def __init__(self, df: Tensor, loc: Tensor, scale: Tensor, validate_args: bool = False) -> None:
        # `df` and `scale` are not broadcast, so that the normaliser is computed only once.
        self.df, self.scale = df, scale
        self.loc = broadcast_all(loc, df, scale)[0]
        super().__init__(self.loc.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "StudentT":
        return StudentT(self.df, self.loc.expand(batch_shape), self.scale)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return (self.scale.square() * self.df / (self.df - 2)).expand_as(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        power = (self.df + 1) / 2
        width = self.scale * self.df.sqrt()
        normaliser = (self.df / 2).lgamma() - power.lgamma() + width.log() + math.log(math.pi) / 2
        return -power * ((value - self.loc) / width).square().log1p() - normaliser

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.distributions.StudentT(self.df, self.loc, self.scale, False).sample(
            sample_shape
        )


class Count(Distribution):
    """A negative binomial with mean `loc` and variance loc + dispersion × loc²."""

    arg_constraints: dict[str, Any] = {  # noqa: RUF012
        "loc": constraints.positive,
        "dispersion": constraints.positive,
    }
    support: Any = constraints.nonnegative_integer

    def __init__(self, loc: Tensor, dispersion: Tensor, validate_args: bool = False) -> None:
        self.loc, self.dispersion = broadcast_all(loc, dispersion)[0], dispersion
        super().__init__(self.loc.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Count":
        return Count(self.loc.expand(batch_shape), self.dispersion)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.loc + self.dispersion * self.loc.square()

    def log_prob(self, value: Tensor) -> Tensor:
        # Near the Poisson limit the terms are large and cancel, which float32 cannot follow.
        size, value = 1 / self.dispersion.double(), value.double()
        odds = self.loc / size
        ways = (value + size).lgamma() - size.lgamma() - (value + 1).lgamma()
        logs = ways + value * odds.log() - (value + size) * odds.log1p()
        return logs.to(self.loc.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        size = 1 / self.dispersion
        return torch.poisson(Gamma(size, size / self.loc, False).sample(sample_shape))
