"""How many clusters are in the data? Fit each number of them, and compare the evidence.

The evidence is p(data | K): the likelihood averaged over the prior. A component that the data do
not need lowers it, so it has a peak, which the likelihood has not. Every run reports it for free.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from torch_bdl import BirthDeathLangevin


def mixture(weight, mean, sd):
    return dist.MixtureSameFamily(dist.Categorical(weight), dist.Normal(mean, sd))


# Step 1. Write the model for any K. The evidence needs proper priors, and it depends on them, so
# give them the scale of the data. The components need no ordering.
def model(y, components):
    weight = pyro.sample("weight", dist.Dirichlet(torch.full((components,), 4.0)))
    with pyro.plate("components", components):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        sd = pyro.sample("sd", dist.LogNormal(0.0, 0.5))
    with pyro.plate("data", len(y)):
        pyro.sample("y", mixture(weight, mean, sd), obs=y)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"))
parser.add_argument("--most", type=int, default=5, help="the largest K to try")
options = parser.parse_args()

# Step 2. Simulate three clusters, two of which touch.
pyro.set_rng_seed(0)
y = mixture(*torch.tensor([[0.3, 0.4, 0.3], [-6.0, 0.0, 4.0], [1.0, 0.8, 1.0]])).sample([200])

# Step 3. Run the same line for each K, and read the evidence from the report. Look at its
# warnings too: if modes were missed, the evidence is only a lower bound.
sizes, evidence, draws = range(1, options.most + 1), [], []
for components in sizes:
    kernel = BirthDeathLangevin(model)
    mcmc = MCMC(kernel, num_samples=5000, warmup_steps=500, disable_progbar=True)
    mcmc.run(y, components)
    report = kernel.report()
    print(
        f"K = {components}: log evidence {report.log_evidence:.2f} "
        f"± {report.log_evidence_error:.2f}, {len(report.warnings)} warnings"
    )
    evidence.append(report.log_evidence)
    draws.append(mcmc.get_samples(300))

# Step 4. If each K is as likely beforehand, its probability is its share of the evidence.
chances = torch.tensor(evidence).softmax(0)
best = int(chances.argmax())
print(f"The data choose K = {sizes[best]}, with probability {chances[best]:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.bar_label(left.bar(sizes, chances), [f"{value:.1f}" for value in evidence], fontsize=9)
left.set(xlabel="components K", ylabel="p(K | data)", ylim=(0, 1.08), xticks=sizes)
left.set_title("Each K's probability, and its log evidence")
grid = torch.linspace(-10, 8, 300)
right.hist(y, bins=40, density=True, color="0.85")
for index, style in ((best - 1, "C1--"), (best, "C0")):
    density = mixture(**draws[index]).log_prob(grid[:, None]).exp().mean(1)
    right.plot(grid, density, style, label=f"K = {sizes[index]}")
right.set(xlabel="y", ylabel="density", title="The best fit, and one component fewer")
right.legend(frameon=False)
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "choose_components.png", dpi=100)
