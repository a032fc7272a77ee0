"""A classifier that knows what it has not seen.

A network is taught the digits 0 to 6, and is then shown 7, 8 and 9 too. It has no right answer for
those. But its posterior draws disagree about them, and that epistemic uncertainty flags them.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn

from torch_bdl import fit_network, plots

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"))
parser.add_argument("--effort", type=float, default=1.0)
options = parser.parse_args()

# Step 1. Set test images aside, keep 7, 8 and 9 out of the rest, and standardise the pixels.
pyro.set_rng_seed(0)
pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
test, train = torch.randperm(len(labels)).tensor_split([600])
train = train[labels[train] < 7]
x = ((pixels - pixels[train].mean(0)) / pixels[train].std()).float()

# Step 2. Fit an ordinary module. The report says what was chosen, and how held-out rows fared.
module = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 7))
posterior = fit_network(module, (x[train], labels[train]), "categorical", effort=options.effort)
print(posterior.report())

# Step 3. Predict the digits that it knows. The result is a torch distribution.
new = labels[test] >= 7
predictive, truth = posterior.predict(x[test[~new]]), labels[test[~new]]
print(f"\nAccuracy on 0 to 6: {(predictive.probs.argmax(1) == truth).float().mean():.3f}")

# Step 4. Ask how unsure it is of every test image. Aleatoric uncertainty is noise that all draws
# agree on. Epistemic uncertainty is their disagreement, which more data would remove.
epistemic = posterior.uncertainty(x[test]).epistemic
limit = epistemic[~new].quantile(0.95)
print(
    f"A limit that flags 5% of those flags {(epistemic[new] > limit).float().mean():.0%} of 7 to 9"
)
print(f"AUROC: {roc_auc_score(new, epistemic):.3f}")

figure = plt.figure(figsize=(11, 3.6), layout="constrained")
left, middle, right = figure.subfigures(1, 3, width_ratios=[1, 1.2, 0.9])
plots.reliability(predictive, truth, ax=left.subplots())
ax, bins = middle.subplots(), torch.logspace(-5, 0.3, 30)
for rows, name in ((~new, "0 to 6"), (new, "7 to 9, never seen")):
    ax.hist(epistemic[rows].clamp(min=1e-5), bins=bins, alpha=0.6, label=name)
ax.axvline(limit, color="k", lw=0.8, ls="--")
ax.set(xscale="log", xlabel="epistemic uncertainty (nats)", ylabel="test images")
ax.legend(frameon=False, loc=(0.15, 0.8))
right.suptitle("The least certain images", fontsize=10)
for ax, row in zip(right.subplots(3, 3).flat, test[epistemic.topk(9).indices], strict=True):
    ax.imshow(pixels[row].view(8, 8).numpy(), cmap="gray_r")
    ax.set_title(f"is {labels[row]}", fontsize=9)
    ax.set_axis_off()
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "network_digits.png", dpi=100)
