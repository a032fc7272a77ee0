"""Choose the next eight points to measure, all at once.

The eight most uncertain points lie side by side, and say the same thing eight times. Joint
predictions show that: once one is measured, its neighbours are known too. So the batch spreads out.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

from torch_bdl import fit_network

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"))
parser.add_argument("--effort", type=float, default=0.4)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()
BATCH, NOISE = 8, 0.1


def truth(x):
    return (2.5 * x).sin() + 0.3 * x


def measure(x):
    return truth(x) + NOISE * torch.randn_like(x)


def network():
    return nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))


def fit(x, y):
    return fit_network(network(), (x, y), effort=options.effort, disable_progbar=True)


def choose_together(draws):
    """From draws (draws, points), add the most uncertain point, treat it as measured, repeat."""
    covariance, chosen = draws.T.cov(), []
    for _ in range(BATCH):
        chosen.append(best := int(covariance.diag().argmax()))
        column = covariance[best]
        covariance = covariance - column.outer(column) / (column[best] + NOISE**2)
    return chosen


def ensemble_member(x, y):
    member = network()
    optimiser = torch.optim.AdamW(member.parameters(), 0.02)
    for _ in range(int(2500 * options.effort)):
        optimiser.zero_grad()
        (member(x) - y).square().mean().backward()
        optimiser.step()
    return member.requires_grad_(False)


# Step 1. Fit 100 points that lie in two narrow clusters.
torch.manual_seed(options.seed)
x = torch.cat([-1.7 + 0.6 * torch.rand(50, 1), 1.1 + 0.6 * torch.rand(50, 1)])
y, candidates = measure(x), torch.linspace(-3, 3, 200).unsqueeze(1)
posterior = fit(x, y)

# Step 2. Choose a batch in three ways. Each row of `outputs` is one draw of the whole function.
ours = posterior.outputs(candidates).squeeze(2)
theirs = torch.stack([ensemble_member(x, y)(candidates).squeeze(1) for _ in range(10)])
choices = {
    "Joint predictions": (ours, choose_together(ours)),
    "Point by point": (ours, posterior.uncertainty(candidates).epistemic.topk(BATCH).indices),
    "An ensemble's": (theirs, choose_together(theirs)),
}

# Step 3. Measure each batch, fit again, and see how near the truth that comes.
figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
for ax, (name, (draws, chosen)) in zip(axes, choices.items(), strict=True):
    new_x, new_y = candidates[chosen], measure(candidates[chosen])
    mean = fit(torch.cat([x, new_x]), torch.cat([y, new_y])).predict(candidates).mean
    error = (mean - truth(candidates[:, 0])).square().mean().sqrt()
    print(f"{name}: RMSE {error:.2f}")
    lines = ax.plot(candidates, draws[torch.randperm(len(draws))[:10]].T, "C0", alpha=0.3, lw=1)
    lines[0].set_label("draws before the batch")
    ax.plot(x, y, ".", color="grey", ms=3, label="data")
    ax.plot(candidates, truth(candidates), "k:", label="truth")
    ax.plot(new_x, new_y, "C3o", label="the batch")
    ax.plot(candidates, mean, "C3", label="fit after the batch")
    ax.set(title=f"{name}: RMSE {error:.2f}", xlabel="x", ylim=(-3, 3))
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "network_active_learning.png", dpi=100)
