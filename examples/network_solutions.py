"""Weigh the two solutions of a neural network, beside NUTS and a deep ensemble.

A sensor measures how far a beam is bent along its length, but not which way. So a curve and its
mirror image fit equally well. One witness says that the beam bends up, and is right three times in
four. The posterior probability of "up" is therefore exactly 0.75.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

from torch_bdl import BirthDeathLangevin

UNITS, NOISE, TRUST = 6, 0.1, 0.75


def bend(weights, x):
    """A network with one hidden layer. `weights` is (..., 3, UNITS), and the result (..., rows)."""
    slopes, shifts, heights = weights.unsqueeze(-1).unbind(-3)
    return (heights * (slopes * x + shifts).tanh()).sum(-2)


# Step 1. The model. Its prior gives a curve and its mirror image the same probability.
def model(x, distances):
    weights = pyro.sample("weights", dist.Normal(torch.zeros(3, UNITS), 1.0).to_event(2))
    curve = bend(weights, x)
    pyro.sample("distances", dist.Normal(curve.abs(), NOISE).to_event(1), obs=distances)
    says_up = torch.where(curve.mean() > 0, TRUST, 1 - TRUST)
    pyro.sample("witness", dist.Bernoulli(says_up), obs=torch.tensor(1.0))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"))
parser.add_argument("--draws", type=int, default=10_000)
parser.add_argument("--nuts-draws", type=int, default=100)
options = parser.parse_args()

pyro.set_rng_seed(0)
x = torch.linspace(-1.5, 1.5, 20)
distances = 0.8 + 0.7 * (-2 * x**2).exp() + NOISE * torch.randn(20)

# Step 2. Run the kernel. No Gaussian fits this posterior, so it anneals a population.
kernel = BirthDeathLangevin(model)
ours = MCMC(kernel, options.draws, warmup_steps=500, disable_progbar=True)
ours.run(x, distances)
print(kernel.report())

# Step 3. Run NUTS, which stays with the solution that it meets first.
nuts = NUTS(model, max_tree_depth=6)
nuts = MCMC(nuts, options.nuts_draws, options.nuts_draws, disable_progbar=True)
nuts.run(x, distances)

# Step 4. Train a deep ensemble. A member's start decides its solution, and the witness does not.
members = torch.randn(200, 3, UNITS, requires_grad=True)
optimiser = torch.optim.Adam([members], lr=0.03)
for _ in range(1000):
    optimiser.zero_grad()
    misfit = (bend(members, x).abs() - distances) / NOISE
    (misfit.square().sum() + members.square().sum()).backward()
    optimiser.step()

# Step 5. Compare the share of the curves that bend up.
draws = {"BirthDeathLangevin": ours.get_samples()["weights"], "NUTS": nuts.get_samples()["weights"]}
draws["deep ensemble"] = members.detach()
grid = torch.linspace(-1.5, 1.5, 100)
figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
print(f"\nprobability of up\n{'exact':20}{TRUST:.3f}")
for ax, (name, weights) in zip(axes, draws.items(), strict=True):
    up = (bend(weights, x).mean(1) > 0).float().mean()
    print(f"{name:20}{up:.3f}")
    ax.plot(grid, bend(weights[torch.randperm(len(weights))[:100]], grid).T, "C0", alpha=0.1)
    ax.plot(x, distances, "k.", x, -distances, "k.", markersize=3)
    ax.set(title=f"{name}\nup: {up:.2f} (exact: {TRUST})", xlabel="place along the beam")
axes[0].set(ylabel="bend")
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "network_solutions.png", dpi=100)
