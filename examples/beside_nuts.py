"""The README's picture: NUTS and BirthDeathLangevin on a mixture of three Gaussians."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import torch
from iris import model
from pyro.infer import MCMC, NUTS

from torch_bdl import BirthDeathLangevin

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"))
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)

pyro.set_rng_seed(0)
data = torch.tensor([-5.0, 1.0, 6.0]).repeat(20) + torch.randn(60)
figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharex=True, sharey=True, layout="constrained")
for ax, kernel in zip(axes, (NUTS, BirthDeathLangevin), strict=True):
    mcmc = MCMC(kernel(model), num_samples=1000, warmup_steps=500)
    mcmc.run(data)
    means = mcmc.get_samples()["mean"]
    orderings = len(means.argsort(1).unique(dim=0))
    ax.scatter(means[:, 0], means[:, 1], s=6, alpha=0.5, lw=0)
    ax.set(title=f"{kernel.__name__}: {orderings} of 6 modes", xlabel="mean of component 0")
axes[0].set(ylabel="mean of component 1", xlim=(-7, 8), ylim=(-7, 8))
figure.savefig(output / "beside_nuts.png", dpi=100)
