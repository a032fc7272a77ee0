"""Fit a mixture of three Gaussians to the petal lengths of Fisher's irises, with no settings.

The model and priors are those of Example 3 in Lu, Lu and Nolen (2019). Relabelling the components
changes nothing, so each of the six orderings of their means holds a sixth of the posterior.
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

from torch_bdl import BirthDeathLangevin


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

    mean, order = draws["mean"].sort(1)
    weight, sd = draws["weight"].gather(1, order), draws["precision"].gather(1, order).rsqrt()
    print("Components, shortest petals first (posterior mean ± sd):")
    for k in range(3):
        fitted = {"weight": weight[:, k], "mean": mean[:, k], "sd": sd[:, k]}
        print(*(f"  {name} {v.mean():.2f} ± {v.std():.2f}" for name, v in fitted.items()))
    print("\nShare of each ordering of the means (the truth is 1/6 = 0.167):")
    figure, (left, right) = plt.subplots(1, 2, figsize=(11.5, 4.5), layout="constrained")
    for ordering in itertools.permutations(range(3)):
        chosen = draws["mean"][(order == torch.tensor(ordering)).all(1)]
        name, share = " < ".join(f"mean[{k}]" for k in ordering), len(chosen) / len(order)
        print(f"  {name}  share {share:.3f}")
        right.scatter(
            chosen[:, 0], chosen[:, 1], s=4, alpha=0.5, lw=0, label=f"{name}: {share:.3f}"
        )

    right.set(
        xlabel="mean[0] (cm)", ylabel="mean[1] (cm)", xlim=(0, 8), ylim=(0, 8), title="The draws"
    )
    right.legend(title="ordering: share", loc="upper left", bbox_to_anchor=(1, 1), markerscale=4)
    draw_fit(left, lengths, weight, mean, sd)
    figure.savefig(output / "iris.png", dpi=120)
    print(f"\nPicture: {output / 'iris.png'}\nLog: tensorboard --logdir {output / 'logs'}")


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
