"""How far each dynamics is from the closed form of a linear layer: 300 weights, known noise.

    python -m benchmarks.networks_linear

Each run has 1,000 draws. Errors are in posterior sds of the noiseless prediction.
"""

import time
from itertools import product

import pyro
import torch
from pyro.infer import MCMC
from torch import nn
from torch.distributions import Normal

from torch_bdl import BayesianNetwork, BirthDeathLangevin

SETTINGS = [("kinetic", None), ("mclmc", None), *product(("kinetic", "sghmc"), (250, 50))]


def linear(noise=0.5, rows=1000, weights=300):
    x, x_test = torch.randn(rows, weights), torch.randn(200, weights)
    y = x @ torch.randn(weights) + noise * torch.randn(rows)
    covariance = (x.T @ x / noise**2 + torch.eye(weights)).double().inverse().float()
    mean = x_test @ covariance @ x.T @ y / noise**2
    sd = (x_test @ covariance * x_test).sum(1).sqrt()

    print("Errors in the noiseless prediction, over its sd, at 200 new rows.")
    print("| dynamics | batch size | mean: rms | mean: worst | sd: average | sd: worst | CPU s |")
    print("|---|---|---|---|---|---|---|")
    for dynamics, batch_size in SETTINGS:
        started = time.process_time()
        module = nn.Linear(weights, 1, bias=False)
        model = BayesianNetwork(module, lambda out: Normal(out[:, 0], noise), 1.0, batch_size)
        mcmc = MCMC(BirthDeathLangevin(model, dynamics=dynamics), 1000, 100, disable_progbar=True)
        mcmc.run(x, y)
        outputs = mcmc.get_samples()["weight"][:, 0] @ x_test.T
        shift, stretch = (outputs.mean(0) - mean) / sd, outputs.std(0) / sd - 1
        print(
            f"| {dynamics} | {batch_size or 'all rows'} | {shift.square().mean().sqrt():.3f} "
            f"| {shift.abs().max():.3f} | {stretch.mean():+.3f} | {stretch.abs().max():.3f} "
            f"| {time.process_time() - started:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    pyro.set_rng_seed(0)
    linear()
