"""Accuracy and test NLL on scikit-learn's digits, against a deep ensemble.

Times are CPU seconds of one thread.
"""

import argparse
import time

import pyro
import torch
from networks_baselines import HELD_OUT, TEMPERATURES, deep_ensemble
from pyro.infer import MCMC
from sklearn.datasets import load_digits
from torch import nn
from torch.distributions import Categorical
from torch.nn.functional import cross_entropy

from torch_bdl import BayesianNetwork, BirthDeathLangevin

TEST_ROWS = 450


def network():
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def ours(x, y, x_test, draws, warmup):
    model = BayesianNetwork(network(), likelihood="categorical")
    mcmc = MCMC(BirthDeathLangevin(model), draws, warmup, disable_progbar=True)
    mcmc.run(x, y)
    return model.predict(mcmc.get_samples(), x_test)


def temperature(x, y):
    """Choose one on held-out rows, as the ensemble does, from a short run on the other rows."""
    held = int(HELD_OUT * len(x))
    logits = ours(x[held:], y[held:], x[:held], draws=120, warmup=25).logits
    return min(TEMPERATURES, key=lambda each: cross_entropy(logits / each, y[:held]))


def compare(x, y, x_test):
    """Yield each method's name, predictive distribution and CPU seconds."""
    started = time.process_time()
    predictive = ours(x, y, x_test, draws=400, warmup=50)
    yield "torch-bdl", predictive, time.process_time() - started
    sharpened = Categorical(logits=predictive.logits / temperature(x, y))
    seconds = time.process_time() - started
    yield "torch-bdl with a temperature", sharpened, seconds
    predictive, _ = deep_ensemble(network, x, y, x_test, seconds)
    yield "ensemble", predictive, time.process_time() - started - seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=2)
    options = parser.parse_args()
    torch.set_num_threads(1)
    pixels, labels = load_digits(return_X_y=True)
    pixels, labels = torch.tensor(pixels, dtype=torch.float32), torch.tensor(labels)

    print("| split | method | accuracy | NLL | CPU s |\n|---|---|---|---|---|")
    for split in range(options.splits):
        pyro.set_rng_seed(split)
        test, train = torch.randperm(len(labels)).tensor_split([TEST_ROWS])
        x = (pixels - pixels[train].mean(0)) / pixels[train].std()
        for method, predictive, seconds in compare(x[train], labels[train], x[test]):
            accuracy = (predictive.mode == labels[test]).float().mean()
            nll = -predictive.log_prob(labels[test]).mean()
            print(
                f"| {split} | {method} | {accuracy:.1%} | {nll:.3f} | {seconds:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
