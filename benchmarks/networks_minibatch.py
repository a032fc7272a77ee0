"""How far minibatches are from the exact posterior, and what a large network needs.

linear: 300 weights with known noise, against the closed form.
large: 100,000 weights on 100,000 rows; peak memory and test error.
"""

import argparse
import resource
import time

import pyro
import torch
from pyro.infer import MCMC
from torch import nn
from torch.distributions import Normal

from torch_bdl import BayesianNetwork, BirthDeathLangevin


def sample(model, x, y, draws):
    mcmc = MCMC(BirthDeathLangevin(model), draws, warmup_steps=200, disable_progbar=True)
    mcmc.run(x, y)
    return mcmc.get_samples()


def linear(noise=0.5, rows=1000, weights=300):
    x, x_test = torch.randn(rows, weights), torch.randn(200, weights)
    y = x @ torch.randn(weights) + noise * torch.randn(rows)
    covariance = (x.T @ x / noise**2 + torch.eye(weights)).double().inverse().float()
    mean = x_test @ covariance @ x.T @ y / noise**2
    sd = ((x_test @ covariance * x_test).sum(1) + noise**2).sqrt()

    print("Errors in the predictive, over its sd, at 200 new rows.")
    print("| batch size | mean: rms | mean: worst | sd: average | sd: worst | CPU s |")
    print("|---|---|---|---|---|---|")
    for batch_size in (None, 250, 50):
        started = time.process_time()
        module = nn.Linear(weights, 1, bias=False)
        model = BayesianNetwork(module, lambda out: Normal(out[:, 0], noise), 1.0, batch_size)
        predictive = model.predict(sample(model, x, y, draws=2000), x_test)
        shift, stretch = (predictive.mean - mean) / sd, predictive.stddev / sd - 1
        print(
            f"| {batch_size or 'all rows'} | {shift.square().mean().sqrt():.3f} "
            f"| {shift.abs().max():.3f} | {stretch.mean():+.3f} | {stretch.abs().max():.3f} "
            f"| {time.process_time() - started:.0f} |",
            flush=True,
        )


def large(noise=0.3, rows=100_000):
    x = torch.randn(2 * rows, 32)
    truth = x[:, 0].sin() + x[:, 1] * x[:, 2].tanh() + 0.1 * x[:, 3:].sum(1)
    y = truth + noise * torch.randn(2 * rows)
    module = nn.Sequential(
        nn.Linear(32, 300), nn.ReLU(), nn.Linear(300, 300), nn.ReLU(), nn.Linear(300, 1)
    )
    model = BayesianNetwork(module, batch_size=128)
    samples = sample(model, x[:rows], y[:rows], draws=64)
    predictive, y_test = model.predict(samples, x[rows:]), y[rows:]
    print(
        f"{sum(weight.numel() for weight in module.parameters())} weights, noise sd {noise}, "
        f"sd of y {y.std():.2f}: RMSE {(predictive.mean - y_test).square().mean().sqrt():.3f}, "
        f"90% coverage {((predictive.cdf(y_test) - 0.5).abs() < 0.45).float().mean():.1%}, "
        f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB (on Linux), "
        f"{time.process_time():.0f} CPU s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["linear", "large"])
    torch.set_num_threads(1)
    pyro.set_rng_seed(0)
    {"linear": linear, "large": large}[parser.parse_args().case]()
