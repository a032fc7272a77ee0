"""Find the period of a star that was measured once a night, and weigh its aliases.

Sampled once a day, a wave of f cycles a day looks the same as one of 1 − f or 1 + f. Only the
scatter in the hour of observing tells them apart, so the posterior has a narrow peak at each. NUTS
reports whichever peak it falls into. The answer is all of them, each with its probability.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

from torch_bdl import BirthDeathLangevin

LOWEST, HIGHEST, NOISE = 0.05, 1.5, 0.5


def waves(frequency, days):
    phase = 2 * math.pi * frequency[..., None] * days
    return torch.stack([phase.cos(), phase.sin()], -1)


# Step 1. The model is a wave of unknown frequency, amplitude and phase.
def model(days, brightness):
    frequency = pyro.sample("frequency", dist.Uniform(LOWEST, HIGHEST))
    amplitudes = pyro.sample("amplitudes", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    law = dist.Normal(waves(frequency, days) @ amplitudes, NOISE)
    pyro.sample("brightness", law.to_event(1), obs=brightness)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"))
parser.add_argument("--nuts-draws", type=int, default=300)
options = parser.parse_args()

# Step 2. Simulate 20 nights, each observed within some 20 minutes of midnight.
pyro.set_rng_seed(0)
days = torch.arange(-10.0, 10.0) + 0.015 * torch.randn(20)
brightness = waves(torch.tensor(0.31), days) @ torch.tensor([0.8, 0.6]) + NOISE * torch.randn(20)

# Step 3. Run the kernel. The report lists each alias as a mode, with its weight.
kernel = BirthDeathLangevin(model)
ours = MCMC(kernel, num_samples=10_000, warmup_steps=500, disable_progbar=True)
ours.run(days, brightness)
print(kernel.report())

# Step 4. Run NUTS on the same model. Its own diagnostics find nothing wrong.
nuts = MCMC(NUTS(model), options.nuts_draws, options.nuts_draws, disable_progbar=True)
nuts.run(days, brightness)
print(f"\nNUTS's R-hat for the frequency is {nuts.diagnostics()['frequency']['r_hat']:.2f}")

# Step 5. Check both. Given the frequency this model is Gaussian, so a grid has the exact answer.
grid = torch.linspace(LOWEST, HIGHEST, 5000)
law = dist.LowRankMultivariateNormal(0 * days, waves(grid, days), NOISE**2 + 0 * days)
exact = law.log_prob(brightness).softmax(0)
draws = {"BirthDeathLangevin": ours, "NUTS": nuts}
draws = {name: mcmc.get_samples()["frequency"] for name, mcmc in draws.items()}
print(f"\n{'cycles a day':14}{'exact':>8}{'ours':>8}{'NUTS':>8}")
for low in (0.0, 0.5, 1.0):
    shares = [((f > low) & (f < low + 0.5)).float().mean() for f in draws.values()]
    truth = exact[(grid > low) & (grid < low + 0.5)].sum()
    print(f"{low} to {low + 0.5:<7}", *(f"{share:7.3f}" for share in (truth, *shares)))

figure, axes = plt.subplots(2, figsize=(8, 4.4), sharex=True, layout="constrained")
for ax, (name, frequencies) in zip(axes, draws.items(), strict=True):
    ax.hist(frequencies, bins=290, range=(LOWEST, HIGHEST), density=True, label=name)
    ax.plot(grid, exact / (grid[1] - grid[0]), "k", lw=0.8, label="exact")
    ax.set(ylabel="density")
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.66, 1))
axes[0].set(title="A period and its two aliases")
axes[1].set(xlabel="frequency (cycles a day)")
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "period_search.png", dpi=100)
