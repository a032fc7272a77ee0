"""Classify scikit-learn's 8 × 8 digits, and draw a reliability diagram."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_bdl import fit_network, plots


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--effort", type=float, default=1.0)
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    test, train = torch.randperm(len(labels)).tensor_split([450])
    x = (pixels - pixels[train].mean(0)) / pixels[train].std()

    module = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    data = x[train], labels[train]
    posterior = fit_network(module, data, "categorical", effort=options.effort)
    print(posterior.report())

    predictive = posterior.predict(x[test])
    confidence, guess = predictive.probs.max(1)
    correct = (guess == labels[test]).float()
    print(f"accuracy {correct.mean():.3f}, NLL {-predictive.log_prob(labels[test]).mean():.3f}")

    figure = plt.figure(figsize=(8.5, 4), layout="constrained")
    left, right = figure.subfigures(1, 2)
    plots.reliability(predictive, labels[test], ax=left.subplots())
    right.suptitle("The least certain images", fontsize=10)
    for ax, row in zip(right.subplots(3, 3).flat, confidence.argsort(), strict=False):
        ax.imshow(pixels[test[row]].view(8, 8).numpy(), cmap="gray_r")
        ax.set_title(f"{guess[row]} at {confidence[row]:.0%}, is {labels[test[row]]}", fontsize=9)
        ax.set_axis_off()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "network_digits.png", dpi=110)


if __name__ == "__main__":
    main()
