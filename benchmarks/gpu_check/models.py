"""Regressions, a mixture and a hierarchy, with answers in closed form or by quadrature."""

from collections.abc import Iterator

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from benchmarks.gpu_check.findings import Finding, moments, require, share
from benchmarks.gpu_check.sampled import sample
from benchmarks.scorecard.case import grid, linear_posterior, log_normal, mean_and_sd
from torch_bdl import BirthDeathLangevin


def prior_on_cpu(device: torch.device) -> Iterator[Finding]:
    """A line whose parameters stay on the CPU, so its backward pass runs on two devices."""

    def model(x: Tensor, y: Tensor) -> None:
        intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
        slope = pyro.sample("slope", dist.Normal(0.0, 2.0))
        pyro.sample("y", dist.Normal(intercept + slope * x, 0.5).to_event(1), obs=y)

    x = 1 + torch.randn(50)
    y = 1 - 2 * x + 0.5 * torch.randn(50)
    run = sample(BirthDeathLangevin(model), 5120, x.to(device), y.to(device))
    yield from run.soundness(device)
    features = torch.stack([torch.ones_like(x), x], 1)
    _, mean, variance = linear_posterior(features, y, 0.5, torch.full((2,), 2.0))
    line = torch.stack([run.draws["intercept"], run.draws["slope"]], 1)
    yield from moments("the intercept or the slope", line, mean, variance.sqrt(), run.ess)


def large(device: torch.device) -> Iterator[Finding]:
    """A regression with 500 slopes and 4,000 rows."""
    rows, dim = 4000, 500

    def model(x: Tensor, y: Tensor) -> None:
        slopes = pyro.sample("slopes", dist.Normal(x.new_zeros(dim), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ slopes, 1.0).to_event(1), obs=y)

    x = torch.randn(rows, dim) / dim**0.5
    y = x @ torch.randn(dim) + torch.randn(rows)
    run = sample(BirthDeathLangevin(model), 2048, x.to(device), y.to(device))
    yield from run.soundness(device)
    _, mean, variance = linear_posterior(x, y, 1.0, torch.ones(dim))
    yield from moments("a slope", run.draws["slopes"], mean, variance.sqrt(), run.ess)


def mixture(device: torch.device) -> Iterator[Finding]:
    """Three clusters, so far apart that it is certain which rows belong together."""
    sizes, prior_sd = torch.tensor([20, 50, 30]), 15.0

    def model(y: Tensor) -> None:
        weights = pyro.sample("weights", dist.Dirichlet(y.new_ones(3)))
        with pyro.plate("components", 3):
            means = pyro.sample("means", dist.Normal(y.new_zeros(()), prior_sd))
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Categorical(weights))
            pyro.sample("y", dist.Normal(means[z], 1.0), obs=y)

    labels = torch.arange(3).repeat_interleave(sizes)
    y = 12.0 * (labels - 1) + torch.randn(len(labels))
    run = sample(BirthDeathLangevin(model), 5120, y.to(device))
    yield from run.soundness(device)
    yield require(run.report.symmetries, "It did not find that the labels can be exchanged.")
    means, order = run.draws["means"].sort(1)
    yield share("A label's share of a cluster", one_hot(order, 3), 1 / 3, run.ess)
    variances = 1 / (sizes + prior_sd**-2)
    centres = variances * torch.bincount(labels, y)
    yield from moments("a cluster's centre", means, centres, variances.sqrt(), run.ess)
    weights, exact = run.draws["weights"].gather(1, order), dist.Dirichlet(1.0 + sizes)
    yield from moments("a cluster's weight", weights, exact.mean, exact.stddev, run.ess)


def hierarchy(device: torch.device) -> Iterator[Finding]:
    """Two crossed effects in the centred form. With the effects summed out, two scales are left."""
    sizes, noise = (4, 5), 0.03

    def model(cells: Tensor, y: Tensor) -> None:
        zero = y.new_zeros(())
        mean = pyro.sample("intercept", dist.Normal(zero, 10.0))
        for k, size in enumerate(sizes):
            scale = pyro.sample(f"scale{k}", dist.LogNormal(zero - 1, 1.5))
            effect = pyro.sample(f"effect{k}", dist.Normal(zero, scale).expand([size]).to_event(1))
            mean = mean + effect[cells[:, k]]
        pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=y)

    cells = torch.cartesian_prod(*map(torch.arange, sizes))
    y = noise * torch.randn(len(cells))
    for k, size in enumerate(sizes):
        y += 0.2 * torch.randn(size)[cells[:, k]]
    run = sample(BirthDeathLangevin(model), 2560, cells.to(device), y.to(device))
    yield from run.soundness(device)
    yield run.used("a non-centred form", "non-centred")

    logs = grid((-8, 4), (-8, 4), points=61)
    same_level = (cells.T[:, :, None] == cells.T[:, None, :]).double()
    covariances = torch.einsum("gk,kij->gij", (2 * logs).exp(), same_level)
    covariances = covariances + 10.0**2 + noise**2 * torch.eye(len(y))
    log_joint = dist.MultivariateNormal(0 * y.double(), covariances).log_prob(y.double())
    log_joint += log_normal(logs, -1.0, 1.5).sum(1)
    found = torch.stack([run.draws["scale0"], run.draws["scale1"]], 1).log()
    yield from moments("a log scale", found, *mean_and_sd(log_joint, logs), run.ess)
