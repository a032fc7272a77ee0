"""Classify scikit-learn's 8 × 8 digits, and draw a reliability diagram."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import torch
from pyro.infer import MCMC
from sklearn.datasets import load_digits
from torch import nn

from torch_bdl import BayesianNetwork, BirthDeathLangevin

EDGES = torch.tensor([0.0, 0.5, 0.7, 0.85, 0.95, 1.0])


def draw_reliability(ax, confidence, correct):
    bins = torch.bucketize(confidence, EDGES[1:-1])
    ax.plot([0, 1], [0, 1], "k:", lw=1)
    for index in bins.unique():
        inside = bins == index
        claimed, found, count = confidence[inside].mean(), correct[inside].mean(), inside.sum()
        error = 2 * (claimed * (1 - claimed) / count).sqrt()
        ax.vlines(claimed, claimed - error, claimed + error, color="0.8", lw=5)
        ax.plot(claimed, found, "o", color="C0")
        ax.annotate(int(count), (claimed, found), (0, 7), textcoords="offset points", ha="center")
    ax.set(xlabel="confidence", ylabel="accuracy", xlim=(0.2, 1.05), ylim=(0, 1.1))
    ax.set_title("Images in each bin; grey: ±2 sd if calibrated", fontsize=10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--warmup", type=int, default=100)
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    test, train = torch.randperm(len(labels)).tensor_split([450])
    x = (pixels - pixels[train].mean(0)) / pixels[train].std()

    module = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    model = BayesianNetwork(module, likelihood="categorical")
    mcmc = MCMC(BirthDeathLangevin(model), options.draws, options.warmup)
    mcmc.run(x[train], labels[train])

    predictive = model.predict(mcmc.get_samples(), x[test])
    confidence, guess = predictive.probs.max(1)
    correct = (guess == labels[test]).float()
    print(f"accuracy {correct.mean():.3f}, NLL {-predictive.log_prob(labels[test]).mean():.3f}")

    figure = plt.figure(figsize=(8.5, 4), layout="constrained")
    left, right = figure.subfigures(1, 2)
    draw_reliability(left.subplots(), confidence, correct)
    right.suptitle("The least certain images", fontsize=10)
    for ax, row in zip(right.subplots(3, 3).flat, confidence.argsort(), strict=False):
        ax.imshow(pixels[test[row]].view(8, 8).numpy(), cmap="gray_r")
        ax.set_title(f"{guess[row]} at {confidence[row]:.0%}, is {labels[test[row]]}", fontsize=9)
        ax.set_axis_off()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "network_digits.png", dpi=110)


if __name__ == "__main__":
    main()
