"""Large posteriors with exact answers, and how a leapfrog step grows with the dimension."""

import argparse
import math
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from torch import Tensor

from benchmarks.targets import fixed
from torch_bdl import BirthDeathLangevin, SamplingWarning


class Exact(NamedTuple):
    """A model, and each site's posterior mean and sd. A name "log x" means the log of site x."""

    model: Callable[[], None]
    moments: Callable[[], dict[str, tuple[Tensor, Tensor]]]
    draws: int = 10_000


def mixed(log_weights: Tensor, means: Tensor, variances: Tensor | float = 0.0):
    """Return the mean and sd of a mixture over a grid, which is the first axis."""
    weights = log_weights.softmax(0)
    mean = weights @ means
    return mean, (weights @ (variances + (means - mean) ** 2)).sqrt()


def log_grid(*ranges: tuple[float, float], points: int = 41) -> Tensor:
    axes = [torch.linspace(math.log(a), math.log(b), points).double() for a, b in ranges]
    return torch.cartesian_prod(*axes).reshape(-1, len(axes)).T


def state_space(length: int = 2000) -> Exact:
    """A random walk seen in noise, centred, with both scales unknown."""
    noise = torch.randn(2, length, generator=fixed(7), dtype=torch.float32)
    y = (0.5 * noise[0].cumsum(0) + noise[1]).to(torch.get_default_dtype())
    prior = dist.HalfNormal(2.0)

    def model():
        walk, error = pyro.sample("walk", prior), pyro.sample("error", prior)
        x = pyro.sample("x", dist.Normal(0.0, 10.0).expand([length]).to_event(1).mask(False))
        steps = dist.Normal(x[:-1], walk).log_prob(x[1:]).sum()
        pyro.factor("states", dist.Normal(0.0, 10.0).log_prob(x[0]) + steps)
        pyro.sample("y", dist.Normal(x, error).to_event(1), obs=y)

    def moments():
        """Kalman's filter and Rauch, Tung and Striebel's smoother, at each point of a grid."""
        logs = log_grid((0.25, 0.9), (0.7, 1.4), points=61)
        q, r = (2 * logs).exp()
        log_weights = (prior.log_prob(logs.exp()) + logs).sum(0)
        mean, variance, filtered = torch.zeros_like(q), torch.full_like(q, 100.0), []
        for value in y.double():
            log_weights += dist.Normal(mean, (variance + r).sqrt()).log_prob(value)
            gain = variance / (variance + r)
            filtered.append((mean + gain * (value - mean), gain * r))
            mean, variance = filtered[-1][0], filtered[-1][1] + q
        smoothed = [filtered.pop()]
        for mean, variance in reversed(filtered):
            gain, (later, spread) = variance / (variance + q), smoothed[-1]
            smoothed.append(
                (mean + gain * (later - mean), variance + gain**2 * (spread - variance - q))
            )
        states = (torch.stack(part[::-1], 1) for part in zip(*smoothed, strict=True))
        scales = {"log walk": logs[0], "log error": logs[1]}
        return {"x": mixed(log_weights, *states)} | {
            name: mixed(log_weights, values) for name, values in scales.items()
        }

    return Exact(model, moments)


def hierarchy(groups: int = 1000, spread: float = 0.05) -> Exact:
    """Centred, with a spread so small beside most groups' errors that the funnel has a neck."""
    generator, dtype = fixed(8), torch.get_default_dtype()
    errors = (0.5 * torch.randn(groups, generator=generator, dtype=torch.float32)).exp().to(dtype)
    noise = torch.randn(2, groups, generator=generator, dtype=torch.float32).to(dtype)
    y, prior = 1 + spread * noise[0] + errors * noise[1], dist.HalfNormal(1.0)

    def model():
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", prior)
        with pyro.plate("groups", groups):
            theta = pyro.sample("theta", dist.Normal(mu, tau))
            pyro.sample("y", dist.Normal(theta, errors), obs=y)

    def moments():
        (logs,) = log_grid((1e-6, 5.0), points=2000)
        squares, data = (2 * logs).exp().unsqueeze(1), y.double()
        totals = squares + errors.double() ** 2
        variance = 1 / (1 / 25 + totals.reciprocal().sum(1))
        mean = variance * (data / totals).sum(1)
        misfit = (totals.log() + data**2 / totals).sum(1) - mean**2 / variance - variance.log()
        log_weights = prior.log_prob(logs.exp()) + logs - misfit / 2
        pooling = 1 - squares / totals
        means = data + pooling * (mean.unsqueeze(1) - data)
        variances = squares * pooling + pooling**2 * variance.unsqueeze(1)
        return {
            "mu": mixed(log_weights, mean, variance),
            "log tau": mixed(log_weights, logs),
            "theta": mixed(log_weights, means, variances),
        }

    return Exact(model, moments)


def regression(columns: int = 600, rows: int = 1000) -> Exact:
    """Predictors that share five strong factors, with the noise and the prior's scale unknown."""
    generator, dtype = fixed(9), torch.get_default_dtype()

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float32).to(dtype)

    x = normal(rows, columns) + normal(rows, 5) @ normal(5, columns)
    y, prior = x @ (0.1 * normal(columns)) + 2 * normal(rows), dist.HalfNormal(2.0)

    def model():
        scale, error = pyro.sample("scale", prior), pyro.sample("error", prior)
        beta = pyro.sample("beta", dist.Normal(0.0, scale).expand([columns]).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta, error).to_event(1), obs=y)

    def moments():
        logs = log_grid((0.03, 0.25), (1.4, 2.8), points=61)
        s, r = (2 * logs).exp().unsqueeze(2)
        left, values, right = torch.linalg.svd(x.double())
        rotated, values = left.T @ y.double(), torch.cat([values, values.new_zeros(rows - columns)])
        marginal = dist.Normal(0.0, (s * values**2 + r).sqrt()).log_prob(rotated).sum(1)
        log_weights = marginal + (prior.log_prob(logs.exp()) + logs).sum(0)
        variances = 1 / (1 / s + values[:columns] ** 2 / r)
        means = variances * (values * rotated)[:columns] / r
        return {
            "beta": mixed(log_weights, means @ right, variances @ right**2),
            "log scale": mixed(log_weights, logs[0]),
            "log error": mixed(log_weights, logs[1]),
        }

    return Exact(model, moments)


def logistic(rows: int = 100_000, columns: int = 20) -> Exact:
    """With so many rows, Laplace's approximation is off by under 0.02 sd."""
    generator, dtype = fixed(10), torch.get_default_dtype()
    x = torch.randn(rows, columns, generator=generator, dtype=torch.float32).to(dtype)
    x[:, 1:] += x[:, :1]
    chances = (x @ torch.linspace(-0.5, 0.5, columns)).sigmoid()
    y = (torch.rand(rows, generator=generator, dtype=torch.float32) < chances).to(dtype)

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 2.5).expand([columns]).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=x @ beta).to_event(1), obs=y)

    def moments():
        features, beta = x.double(), torch.zeros(columns).double()
        for _ in range(20):
            p = (features @ beta).sigmoid()
            hessian = features.T * (p * (1 - p)) @ features + torch.eye(columns) / 2.5**2
            beta += torch.linalg.solve(hessian, features.T @ (y - p) - beta / 2.5**2)
        return {"beta": (beta, hessian.inverse().diag().sqrt())}

    return Exact(model, moments, 1000)


MODELS = {model.__name__: model for model in (state_space, hierarchy, regression, logistic)}


def errors(exact: Exact, samples: dict[str, Tensor]) -> tuple[float, float]:
    """Return the worst error of a mean, in sds, and the worst relative error of an sd."""
    shifts, stretches = [], []
    for name, (mean, sd) in exact.moments().items():
        draws = samples[name.removeprefix("log ")].double()
        z = ((draws.log() if name.startswith("log ") else draws) - mean) / sd
        shifts.append(float(z.mean(0).abs().max()))
        stretches.append(float((z.std(0) - 1).abs().max()))
    return max(shifts), max(stretches)


def run(exact: Exact, seed: int, **options):
    kernel = BirthDeathLangevin(exact.model, seed=seed, **options)
    mcmc, start = MCMC(kernel, exact.draws, 500, disable_progbar=True), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)
        mcmc.run()
    return kernel.report(), mcmc.get_samples(), time.perf_counter() - start


def peak_memory() -> float:
    """In MB, on Linux. getrusage would give the parent's peak, if that is the higher."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def step_cost(length: int) -> tuple[float, float]:
    """Return the ms of one leapfrog step of 128 particles after warm-up, and the run's peak MB."""
    sweeps, base = [], peak_memory()
    hook = lambda sweep: sweeps.append((sweep.phase, sweep.gradients, time.perf_counter()))  # noqa: E731
    run(state_space(length)._replace(draws=1000), 0, hooks=[hook], num_particles=128)
    _, gradients, times = zip(*(sweep for sweep in sweeps if sweep[0] == "sample"), strict=True)
    return 128e3 * (times[-1] - times[0]) / sum(gradients[1:]), peak_memory() - base


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(MODELS)}, growth")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    print("| model | seconds | gradients | least ESS | worst mean | worst sd | warnings |")
    print("|---|---|---|---|---|---|---|")
    for name in (name for name in MODELS if name in (args.names or MODELS)):
        for seed in range(args.seeds):
            report, samples, seconds = run(exact := MODELS[name](), seed)
            ess, (shift, stretch) = (
                min(v.min() for v in report.ess.values()),
                errors(exact, samples),
            )
            print(
                f"| {name} | {seconds:.0f} | {report.gradients:,} | {ess:,.0f} | {shift:.3f} | "
                f"{stretch:.3f} | {report.warnings} |",
                flush=True,
            )
    if "growth" in (args.names or ["growth"]):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = pool.map(step_cost, (200, 2000), chunksize=1)
        for what, a, b in zip(("ms a step", "MB beyond the imports"), small, large, strict=True):
            print(f"From 200 to 2,000 states: {a:.2f} to {b:.2f} {what}, {b / a:.1f} times")


if __name__ == "__main__":
    main()
