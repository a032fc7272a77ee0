"""Accuracy and test NLL on scikit-learn's digits, against a deep ensemble.

Times are CPU seconds of one thread.
"""

import argparse
import time

import pyro
import torch
from networks_baselines import deep_ensemble
from pyro.infer import MCMC
from sklearn.datasets import load_digits
from torch import nn

from torch_bdl import BayesianNetwork, BirthDeathLangevin

TEST_ROWS = 450


def network():
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def ours(x, y, x_test):
    model = BayesianNetwork(network(), likelihood="categorical")
    mcmc = MCMC(BirthDeathLangevin(model), num_samples=600, warmup_steps=60, disable_progbar=True)
    mcmc.run(x, y)
    return model.predict(mcmc.get_samples(), x_test)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    pixels, labels = load_digits(return_X_y=True)
    pixels, labels = torch.tensor(pixels, dtype=torch.float32), torch.tensor(labels)

    print("| split | method | accuracy | NLL | CPU s |\n|---|---|---|---|---|")
    for split in range(options.splits):
        pyro.set_rng_seed(split)
        test, train = torch.randperm(len(labels)).tensor_split([TEST_ROWS])
        x = (pixels - pixels[train].mean(0)) / pixels[train].std()
        data, seconds = (x[train], labels[train], x[test]), None
        for method in ("torch-bdl", "ensemble"):
            started = time.process_time()
            # The ensemble is allowed the time that we took.
            predictive = deep_ensemble(network, *data, seconds)[0] if seconds else ours(*data)
            seconds = time.process_time() - started
            accuracy = (predictive.mode == labels[test]).float().mean()
            nll = -predictive.log_prob(labels[test]).mean()
            print(
                f"| {split} | {method} | {accuracy:.1%} | {nll:.3f} | {seconds:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
