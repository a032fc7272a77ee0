"""Regression with a gap in the data. The bands are narrow at the data, and widen in the gap."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import torch
from pyro.infer import MCMC
from torch import nn

from torch_bdl import BayesianNetwork, BirthDeathLangevin


def truth(x):
    return torch.sin(2.5 * x) + 0.3 * x


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--warmup", type=int, default=100)
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    x = torch.cat([-2.2 + 1.3 * torch.rand(40, 1), 0.9 + 1.3 * torch.rand(40, 1)])
    y = truth(x) + 0.1 * torch.randn_like(x)

    module = nn.Sequential(
        nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    )
    model = BayesianNetwork(module)
    mcmc = MCMC(BirthDeathLangevin(model), options.draws, options.warmup)
    mcmc.run(x, y)
    samples = mcmc.get_samples()

    sd_at_data = model.predict(samples, x).stddev.mean()
    sd_in_gap = model.predict(samples, torch.zeros(1, 1)).stddev.mean()
    print(f"noise sd {samples['noise_scale'].mean():.3f} (truth 0.1)")
    print(f"predictive sd {sd_at_data:.3f} at the data, {sd_in_gap:.3f} in the gap")

    grid = torch.linspace(-3.2, 3.2, 200)
    predictive = model.predict(samples, grid.unsqueeze(1))
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for level, alpha in ((0.9, 0.2), (0.5, 0.35)):
        low, high = predictive.icdf((1 - level) / 2), predictive.icdf((1 + level) / 2)
        ax.fill_between(grid, low, high, color="C0", alpha=alpha, lw=0, label=f"{level:.0%} band")
    ax.plot(grid, predictive.mean, color="C0", label="predictive mean")
    ax.plot(grid, truth(grid), "k:", lw=1, label="truth")
    ax.plot(x, y, "k.", ms=4, label="data")
    ax.set(xlabel="x", ylabel="y", xlim=(-3.2, 3.2))
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "network_gap.png", dpi=110)


if __name__ == "__main__":
    main()
