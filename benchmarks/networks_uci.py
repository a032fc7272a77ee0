"""Test NLL and coverage on four UCI regression sets, against a deep ensemble and NUTS.

    python benchmarks/networks_uci.py DATA_FOLDER [--cache FOLDER]

DATA_FOLDER holds yacht.txt, energy.txt, concrete.txt and airfoil.txt: numbers separated by
spaces, with the target in the last column. Times are CPU seconds of one thread.
"""

import argparse
import itertools
import json
import time
from pathlib import Path

import numpy as np
import pyro
import torch
from networks_baselines import deep_ensemble, nuts
from pyro.infer import MCMC
from torch import nn

import torch_bdl

SETS = ("yacht", "energy", "concrete", "airfoil")
METHODS = ("torch-bdl", "ensemble", "nuts")
TEST_SHARE = 0.1


def load(path, split):
    """Return standardised training and test rows, and the sd that the target was divided by."""
    table = np.loadtxt(path)
    table = torch.tensor(np.random.default_rng(split).permutation(table), dtype=torch.float32)
    test, train = table.tensor_split([round(TEST_SHARE * len(table))])
    mean, sd = train.mean(0), train.std(0)
    train, test = (train - mean) / sd, (test - mean) / sd
    return train[:, :-1], train[:, -1], test[:, :-1], test[:, -1], sd[-1]


def network(inputs):
    return nn.Sequential(
        nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    )


def fit(method, x, y, x_test, seconds):
    if method == "ensemble":
        return deep_ensemble(lambda: network(x.shape[1]), x, y, x_test, seconds)
    model = torch_bdl.BayesianNetwork(network(x.shape[1]))
    if method == "nuts":
        return nuts(model, x, y, x_test, seconds)
    kernel = torch_bdl.BirthDeathLangevin(model)
    mcmc = MCMC(kernel, num_samples=400, warmup_steps=50, disable_progbar=True)
    mcmc.run(x, y)
    return model.predict(mcmc.get_samples(), x_test), {"gradients": kernel.report().gradients}


def measure(method, path, split, seconds):
    x, y, x_test, y_test, sd = load(path, split)
    pyro.set_rng_seed(split)
    started = time.process_time()
    predictive, details = fit(method, x, y, x_test, seconds)
    return {
        "seconds": time.process_time() - started,
        "nll": float(sd.log() - predictive.log_prob(y_test).mean()),
        "rmse": float(sd * (predictive.mean - y_test).square().mean().sqrt()),
        "coverage": float(((predictive.cdf(y_test) - 0.5).abs() < 0.45).float().mean()),
        **details,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, help="keep each fit's result here, and reuse it")
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=60, help="for each fit of a baseline")
    options = parser.parse_args()
    torch.set_num_threads(1)

    def result(name, method, split):
        file = options.cache and options.cache / f"{name}-{method}-{split}-{options.seconds:g}.json"
        if file and file.exists():
            return json.loads(file.read_text())
        figures = measure(method, options.data / f"{name}.txt", split, options.seconds)
        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(figures))
        return figures

    print("| set | method | NLL | NLL by split | RMSE | 90% coverage | CPU s |")
    print("|---|---|---|---|---|---|---|")
    for name, method in itertools.product(options.sets, options.methods):
        results = [result(name, method, split) for split in range(options.splits)]
        mean = {key: np.mean([each[key] for each in results]) for key in results[0]}
        by_split = ", ".join(f"{each['nll']:.2f}" for each in results)
        print(
            f"| {name} | {method} | {mean['nll']:.2f} | {by_split} | {mean['rmse']:.2f} "
            f"| {mean['coverage']:.1%} | {mean['seconds']:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
