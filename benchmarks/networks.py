"""`fit_network` against deep ensembles that are given the same time, and against Laplace.

    python -m benchmarks.networks digits diabetes breast_cancer --splits 5
    python -m benchmarks.networks yacht energy concrete airfoil --splits 5 --data FOLDER
    python -m benchmarks.networks fashion lenet
    python -m benchmarks.networks airfoil_deep --effort 9 --splits 3 --data FOLDER --methods ours
    python -m benchmarks.networks

FOLDER holds yacht.txt and the others: numbers separated by spaces, with the target last. Each
result is added to a file, and one that is there already is not run again. The last command only
prints the table. Times are CPU seconds of one thread. "laplace" needs laplace-torch.
"""

import argparse
import json
import math
import statistics
import time
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import torch

from benchmarks.networks_data import case
from benchmarks.networks_ensemble import Ensembles, mixture
from torch_bdl import fit_network
from torch_bdl.network.labels import calibration_error, confidences

METHODS = ["ours", "no_birth_death", "ensemble", "early_stopping", "laplace"]


class Contest:
    """One split of one case. Each method returns its predictive distribution at the test rows."""

    def __init__(self, name, split, options):
        self.name, self.split, self.effort = name, split, options.effort
        self.task = case(name, split, options.data)
        self.x = self.task.test[0]

    @cached_property
    def ensembles(self):
        torch.manual_seed(self.split)
        return Ensembles(self.name, self.task.build, *self.task.train)

    def run(self, method, our_seconds):
        """Return the method's figures. The peers' tuning is not timed."""
        peers = None if method in METHODS[:2] else self.ensembles
        torch.manual_seed(self.split)
        started = time.process_time()
        if peers is None:
            task, off = self.task, {} if method == "ours" else {"birth_death": None}
            options = {"effort": self.effort, "disable_progbar": True, **off}
            posterior = fit_network(task.build(), task.train, task.likelihood, **options)
            seconds, predictive = time.process_time() - started, posterior.predict(self.x)
        elif method == "laplace":
            from benchmarks.networks_laplace import laplace

            predictive, seconds = laplace(peers, self.x), time.process_time() - started
        else:
            build = peers.with_tuned_length if method == "ensemble" else peers.with_early_stopping
            outputs, spread = build(our_seconds)
            seconds, predictive = time.process_time() - started, mixture(outputs(self.x), spread)
        return self.scores(predictive) | {"seconds": seconds}

    def scores(self, predictive):
        y = self.task.test[1]
        nlls = self.task.log_unit - predictive.log_prob(y).detach()
        found = {"nll": float(nlls.mean()), "rows": [round(nll, 5) for nll in nlls.tolist()]}
        if y.is_floating_point():
            inside = (predictive.cdf(y) - 0.5).abs() < 0.45
            return found | {"coverage": float(inside.float().mean())}
        confidence, correct = confidences(predictive, y)
        error = calibration_error(confidence, correct)
        return found | {"accuracy": float(correct.mean()), "calibration_error": error}


def mean_and_error(values):
    return statistics.mean(values), statistics.stdev(values) / math.sqrt(len(values))


def paired_gap(theirs, ours):
    """Return their NLL less ours, with its standard error over splits, or over rows for one."""
    if len(theirs) == 1:
        return mean_and_error(
            [a - b for a, b in zip(theirs[0]["rows"], ours[0]["rows"], strict=True)]
        )
    return mean_and_error([a["nll"] - b["nll"] for a, b in zip(theirs, ours, strict=True)])


def print_table(results):
    print("Our test NLL, then each method's less ours, with the paired standard error")
    print("| data | splits | seconds | " + " | ".join(METHODS) + " |")
    for name in dict.fromkeys(name for name, _, _ in results):
        splits = [split for each, split, method in results if (each, method) == (name, "ours")]
        ours = [results[name, split, "ours"] for split in splits]
        seconds, nll = (statistics.mean(run[key] for run in ours) for key in ("seconds", "nll"))
        cells = [name, str(len(splits)), f"{seconds:.0f}", f"{nll:.4f}"]
        for method in METHODS[1:]:
            theirs = [results.get((name, split, method)) for split in splits]
            cells.append(
                "{:+.4f} ± {:.4f}".format(*paired_gap(theirs, ours)) if all(theirs) else ""
            )
        print("| " + " | ".join(cells) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--data")
    parser.add_argument("--splits", type=int, default=1)
    parser.add_argument("--first-split", type=int, default=0)
    parser.add_argument("--effort", type=float, default=1.0)
    installed = METHODS if find_spec("laplace") else METHODS[:-1]
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=installed)
    parser.add_argument("--results", type=Path, default=Path("output/networks.jsonl"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()
    records = map(json.loads, options.results.read_text().splitlines())
    results = {tuple(record["run"]): record for record in records}
    for name in options.cases:
        for split in range(options.first_split, options.first_split + options.splits):
            contest = Contest(name, split, options)
            for method in dict.fromkeys(["ours", *options.methods]):
                run = name, split, method
                if run in results:
                    continue
                our_seconds = results.get((name, split, "ours"), {}).get("seconds")
                results[run] = {"run": run, **contest.run(method, our_seconds)}
                with options.results.open("a") as file:
                    file.write(json.dumps(results[run]) + "\n")
                print(
                    {key: value for key, value in results[run].items() if key != "rows"}, flush=True
                )
    print_table(results)


if __name__ == "__main__":
    main()
