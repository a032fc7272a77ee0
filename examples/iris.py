"""Fit a mixture of three Gaussians to the petal lengths of Fisher's irises, with no settings.

The model and priors are those of Example 3 in Lu, Lu and Nolen (2019). Relabelling the components
changes nothing. The kernel detects that, samples one of the six copies, and returns all six.
"""

import argparse
import itertools
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from sklearn.datasets import load_iris

from torch_bdl import BirthDeathLangevin, plots


def model(lengths):
    span = lengths.max() - lengths.min()
    weight = pyro.sample("weight", dist.Dirichlet(torch.ones(3)))
    beta = pyro.sample("beta", dist.Gamma(0.02, span**-2))
    with pyro.plate("components", 3):
        mean = pyro.sample("mean", dist.Normal(lengths.mean(), span / 2))
        precision = pyro.sample("precision", dist.Gamma(2.0, beta))
    mixture = dist.MixtureSameFamily(dist.Categorical(weight), dist.Normal(mean, precision.rsqrt()))
    with pyro.plate("flowers", len(lengths)):
        pyro.sample("length", mixture, obs=lengths)


def draw_fit(ax, lengths, weight, mean, sd):
    grid = torch.linspace(0.5, 7.5, 300).view(-1, 1, 1)
    parts = weight[::10] * dist.Normal(mean[::10], sd[::10]).log_prob(grid).exp()
    low, high = parts.sum(2).quantile(torch.tensor([0.05, 0.95]), dim=1)
    grid, bins = grid.flatten(), torch.arange(0.55, 7.5, 0.2)
    ax.hist(lengths, bins=bins, density=True, color="0.85", label="data")
    ax.fill_between(grid, low, high, color="C0", alpha=0.3, lw=0, label="90% interval")
    ax.plot(grid, parts.sum(2).mean(1), color="C0", label="posterior mean")
    ax.plot(grid, parts.mean(1), "k:", lw=1, label=["components", "_", "_"])
    ax.set(xlabel="petal length (cm)", ylabel="density", title="The fit")
    ax.legend(frameon=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    output = parser.parse_args().output
    lengths = torch.tensor(load_iris().data[:, 2], dtype=torch.float32)

    kernel = BirthDeathLangevin(model, log_dir=output / "logs" / time.strftime("iris-%m%d-%H%M%S"))
    mcmc = MCMC(kernel, num_samples=10_000, warmup_steps=500)
    mcmc.run(lengths)
    draws = mcmc.get_samples()
    print(f"\n{kernel.report()}\n")

    # Each draw has its components in a random order. This puts them in one, shortest petals first.
    fitted = kernel.relabel(draws)
    print("Share of each ordering of the means in the draws (the truth is 1/6 = 0.167):")
    for ordering in itertools.permutations(range(3)):
        share = (draws["mean"].argsort(1) == torch.tensor(ordering)).all(1).float().mean()
        print(f"  {' < '.join(f'mean[{k}]' for k in ordering)}  share {share:.3f}")

    figure, axes = plt.subplot_mosaic("fff;abc", figsize=(10, 6.5), layout="constrained")
    draw_fit(axes["f"], lengths, fitted["weight"], fitted["mean"], fitted["precision"].rsqrt())
    plots.components(kernel, draws, ax=[axes[panel] for panel in "abc"])
    axes["b"].set_title("The posterior of each component, after relabelling")
    figure.savefig(output / "iris.png", dpi=120)
    print(f"\nPicture: {output / 'iris.png'}\nLog: tensorboard --logdir {output / 'logs'}")


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
