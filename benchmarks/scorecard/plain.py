"""Regressions and hierarchies, with one mode."""

import pyro
import pyro.distributions as dist
import torch

from benchmarks.scorecard.case import (
    Case,
    Moments,
    grid,
    linear_posterior,
    log_normal,
    mean_and_sd,
    sites,
)


def _regression(dtype: torch.dtype) -> Case:
    x = (torch.randn(150, 12) + 2 * torch.randn(150, 1)) * torch.logspace(-1, 1, 12)
    y = x @ torch.randn(12) + 0.5 * torch.randn(150)
    x, y = x.to(dtype), y.to(dtype)

    def model() -> None:
        slopes = pyro.sample("slopes", dist.Normal(0.0, 2.0).expand([12]).to_event(1))
        pyro.sample("y", dist.Normal((x * slopes).sum(-1), 0.5).to_event(1), obs=y)

    _, mean, variance = linear_posterior(x, y, 0.5, torch.full((12,), 2.0))
    return Case(model, [Moments(sites("slopes"), mean, variance.sqrt())])


def regression() -> Case:
    """Correlated predictors on scales from 0.1 to 10. Closed form."""
    return _regression(torch.float32)


def float64_data() -> Case:
    """The same with float64 data under float32 priors, as NumPy arrays give."""
    return _regression(torch.float64)


def logistic() -> Case:
    """Few rows, so the posterior is skewed. Quadrature."""
    x = torch.randn(25)
    y = torch.bernoulli((1.5 * x - 0.5).sigmoid())

    def model() -> None:
        line = pyro.sample("line", dist.Normal(0.0, 2.5).expand([2]).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=line[0] + line[1] * x).to_event(1), obs=y)

    lines = grid((-12, 12), (-12, 16))
    signed = (lines[:, :1] + lines[:, 1:] * x) * (2 * y - 1)
    log_density = signed.sigmoid().log().sum(1) + log_normal(lines, 0, 2.5).sum(1)
    return Case(model, [Moments(sites("line"), *mean_and_sd(log_density, lines))])


def rates() -> Case:
    """Forty positive parameters, some with no counts. Closed form."""
    exposure = 5 * torch.rand(40) + 0.1
    counts = torch.poisson(exposure * dist.Gamma(2.0, 1.0).sample([40]))

    def model() -> None:
        with pyro.plate("units", 40):
            rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
            pyro.sample("counts", dist.Poisson(rate * exposure), obs=counts)

    exact = dist.Gamma(2 + counts.double(), 1 + exposure.double())
    return Case(model, [Moments(sites("rate"), exact.mean, exact.stddev)])


def _hierarchy(groups: int, spread: float) -> Case:
    errors = 0.5 + torch.rand(groups)
    y = 1 + spread * torch.randn(groups) + errors * torch.randn(groups)

    def model() -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
        scale = pyro.sample("scale", dist.HalfNormal(2.0))
        with pyro.plate("groups", groups):
            effect = pyro.sample("effect", dist.Normal(mean, scale))
            pyro.sample("y", dist.Normal(effect, errors), obs=y)

    points = grid((-6, 8), (0.015, 9))
    mean, scale = points.split(1, 1)
    variance = scale**2 + errors**2
    log_density = log_normal(y, mean, variance.sqrt()).sum(1)
    log_density += log_normal(mean[:, 0], 0, 3) + log_normal(scale[:, 0], 0, 2)
    share = scale**2 / variance
    effects = mean_and_sd(log_density, mean + share * (y - mean), share * errors**2)
    top = mean_and_sd(log_density, points)
    return Case(model, [Moments(sites("mean", "scale"), *top), Moments(sites("effect"), *effects)])


def hierarchy() -> Case:
    """Sixty groups that clearly differ. Quadrature over their mean and scale."""
    return _hierarchy(60, 2.0)


def funnel() -> Case:
    """Ten groups that hardly differ, in the centred form."""
    return _hierarchy(10, 0.2)


CASES = [regression, float64_data, logistic, rates, hierarchy, funnel]
