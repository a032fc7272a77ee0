"""Mixtures of many components, the choice of their number, period searches and products."""

import argparse
import collections
import math
import time
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from benchmarks.targets import fixed
from torch_bdl import BirthDeathLangevin, SamplingWarning


def normal(generator, *shape):
    """The same numbers in either default dtype."""
    return torch.randn(shape, generator=generator, dtype=torch.float32).to(
        torch.get_default_dtype()
    )


def mixture(y, components):
    """Round Gaussian components, for points y of shape (rows, columns)."""
    centre, spread = y.mean(0), 1.5 * y.std(0)

    def model():
        weight = pyro.sample("weight", dist.Dirichlet(torch.full((components,), 4.0)))
        with pyro.plate("components", components):
            mean = pyro.sample("mean", dist.Normal(centre, spread).to_event(1))
            sd = pyro.sample("sd", dist.LogNormal(0.0, 0.5))
        parts = dist.Normal(mean, sd.unsqueeze(-1)).to_event(1)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weight), parts), obs=y)

    return model


def clusters(components, rows, columns=2):
    """Return points (components, rows, columns), round centres some 8 sds apart."""
    generator, side = fixed(11), math.ceil(components ** (1 / columns))
    lattice = torch.cartesian_prod(*[torch.arange(float(side))] * columns).reshape(-1, columns)
    centres = 10 * lattice[:components] + normal(generator, components, columns)
    return centres.unsqueeze(1) + normal(generator, components, rows, columns)


def period_search(rows, baseline, period, amplitude):
    """Return a model of one sinusoid, and the exact log density on a grid of its log period."""
    generator, noise, reach = fixed(rows), 1.5, 8.0
    nights = torch.randperm(baseline, generator=generator)[:rows] + 0.08 * normal(generator, rows)
    t = nights - nights.mean()
    y = amplitude * (2 * math.pi * t / period + 0.5).sin() + noise * normal(generator, rows)
    low, high = math.log(1.5), math.log(500)

    def design(t, log_period):
        angle = 2 * math.pi * t / log_period.exp()
        return torch.stack([angle.cos(), angle.sin(), torch.ones_like(angle)], -1)

    def model():
        log_period = pyro.sample("log_period", dist.Uniform(low, high))
        linear = pyro.sample("linear", dist.Normal(torch.zeros(3), reach).to_event(1))
        pyro.sample("y", dist.Normal(design(t, log_period) @ linear, noise).to_event(1), obs=y)

    grid = torch.linspace(low, high, 2_000_000, dtype=torch.float64)
    log_densities = []
    for part in grid.split(50_000):
        x = design(t.double(), part.unsqueeze(1)) / noise
        precision, pull = x.mT @ x + torch.eye(3) / reach**2, x.mT @ y.double() / noise
        fit = (pull * torch.linalg.solve(precision, pull)).sum(1)
        log_densities.append((fit - precision.logdet()) / 2)
    constant = dist.Normal(0.0, noise).log_prob(y.double()).sum() - 3 * math.log(reach)
    return model, grid, torch.cat(log_densities) + constant


PERIOD_SEARCHES = [(16, 900, 2.71, 5.0), (35, 3000, 11.3, 2.5)]


def run(model, seed, draws=10_000, **options):
    kernel = BirthDeathLangevin(model, seed=seed, **options)
    mcmc, start = MCMC(kernel, draws, 500, disable_progbar=True), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)
        mcmc.run()
    return kernel, mcmc.get_samples(), time.perf_counter() - start


def twenty(seeds):
    """Right if each cluster has a component, whose mean and sd are those that its points give."""
    points = clusters(20, 100)
    for seed in range(seeds):
        kernel, samples, seconds = run(mixture(points.flatten(0, 1), 20), seed)
        means, report = kernel.relabel(samples)["mean"], kernel.report()
        nearest = torch.cdist(means.mean(0), points.mean(1)).argmin(1)
        sds = (points.var(1).mean(1, keepdim=True).sqrt() / 10)[nearest]
        shift = ((means.mean(0) - points.mean(1)[nearest]) / sds).abs().max()
        print(
            f"20 components: {seconds:.0f} s, {len(nearest.unique())} clusters found, worst mean "
            f"{shift:.3f} sd, worst sd {(means.std(0) / sds - 1).abs().max():.3f}, log evidence "
            f"{report.log_evidence}, warnings {report.warnings}",
            flush=True,
        )


def choice(seeds):
    """The data have four components."""
    y = clusters(4, 50, columns=1).flatten(0, 1)
    for components in range(2, 9):
        for seed in range(seeds):
            kernel, _, seconds = run(mixture(y, components), seed)
            report = kernel.report()
            found = f"{report.log_evidence} ± {report.log_evidence_error}"
            print(f"K = {components}: {seconds:.0f} s, {found}, {report.warnings}", flush=True)


def tally(name, model, gap, evidence, seeds):
    """A run is right if the CDFs that `gap` judges are within 0.04, and the evidence within 0.2."""
    verdicts = collections.Counter()
    for seed in range(seeds):
        kernel, samples, _ = run(model, seed)
        report = kernel.report()
        right = gap(samples) < 0.04 and abs((report.log_evidence or math.inf) - evidence) < 0.2
        verdicts["right" if right else "wrong", "warned" if report.warnings else "silent"] += 1
    print(f"{name}: {dict(verdicts)}", flush=True)


def from_uniform(levels):
    """The largest gap between the CDF of any column of (draws, columns) and a uniform one."""
    return (levels.sort(0).values - torch.linspace(0, 1, len(levels)).unsqueeze(1)).abs().max()


def on_grid(grid, log_densities, site):
    """Return the gap of a site whose entries have these log densities, (entries, grid)."""

    def gap(samples):
        rows = torch.searchsorted(grid, samples[site].double()).clamp(max=len(grid) - 1)
        cdfs = log_densities.softmax(1).cumsum(1)
        return from_uniform(cdfs.T.gather(0, rows.reshape(len(rows), -1)))

    return gap


def periods(seeds):
    for sizes in PERIOD_SEARCHES:
        model, grid, log_densities = period_search(*sizes)
        evidence = float(log_densities.logsumexp(0)) - math.log(len(grid))
        gap = on_grid(grid, log_densities.unsqueeze(0), "log_period")
        tally(f"Rows, baseline, period and amplitude {sizes}", model, gap, evidence, seeds)


def product(seeds):
    """24 double wells, each with a tilt of its own, which makes 2²⁴ modes."""
    tilts, prior = torch.linspace(-0.4, 0.5, 24), dist.Normal(0.0, 2.0)

    def wells(x):
        return tilts * x - 2 * (x**2 - 3) ** 2

    def model():
        pyro.factor("wells", wells(pyro.sample("x", prior.expand([24]).to_event(1))).sum())

    grid = torch.linspace(-4, 4, 8001, dtype=torch.float64)
    log_densities = (wells(grid.unsqueeze(1)) + prior.log_prob(grid).unsqueeze(1)).T
    evidence = float((log_densities.logsumexp(1) + (grid[1] - grid[0]).log()).sum())
    tally("24 double wells", model, on_grid(grid, log_densities, "x"), evidence, seeds)


def separated(seeds):
    """Six components of known width, so far apart that each copy is Gaussian in the means."""
    count, rows, spread = 6, 25, 30.0
    points = clusters(count, rows, columns=1).squeeze(2) - 25

    def model():
        weight = pyro.sample("weight", dist.Dirichlet(torch.ones(count)))
        mean = pyro.sample("mean", dist.Normal(torch.zeros(count), spread).to_event(1))
        law = dist.MixtureSameFamily(dist.Categorical(weight), dist.Normal(mean, 1.0))
        pyro.sample("y", law.expand([count * rows]).to_event(1), obs=points.flatten())

    precision = rows + spread**-2
    posterior = dist.Normal(points.sum(1) / precision, precision**-0.5)
    cluster = dist.MultivariateNormal(
        torch.zeros(rows).double(), torch.eye(rows).double() + spread**2
    )
    labels = math.lgamma(count) + count * math.lgamma(1 + rows) - math.lgamma(count * (1 + rows))
    evidence = float(cluster.log_prob(points.double()).sum()) + labels + math.lgamma(count + 1)

    def gap(samples):
        return from_uniform(posterior.cdf(samples["mean"].sort(1).values))

    tally("6 components", model, gap, evidence, seeds)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (twenty, choice, periods, product, separated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.seeds)
