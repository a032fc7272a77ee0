"""`fit_network` against a deep ensemble that is given the same time.

    python -m benchmarks.networks digits diabetes breast_cancer --splits 5
    python -m benchmarks.networks yacht energy concrete airfoil --splits 3 --data FOLDER
    python -m benchmarks.networks airfoil_deep --effort 8 --splits 3 --data FOLDER --alone
    python -m benchmarks.networks fashion lenet

FOLDER holds yacht.txt and the others: numbers separated by spaces, with the target last. Times
are CPU seconds of one thread. Add --no-birth-death for the same fits without it.
"""

import argparse
import time

import torch
from sklearn.metrics import roc_auc_score

from benchmarks.networks_data import case
from benchmarks.networks_ensemble import deep_ensemble, mixture
from torch_bdl import fit_network
from torch_bdl.fit.judge import calibration_error, confidences


def scores(predictive, task):
    y = task.test[1]
    found = {"NLL": task.log_unit - float(predictive.log_prob(y).mean())}
    if y.is_floating_point():
        return found | {"coverage": float(((predictive.cdf(y) - 0.5).abs() < 0.45).float().mean())}
    confidence, correct = confidences(predictive, y)
    return found | {
        "accuracy": float(correct.mean()),
        "ECE": calibration_error(confidence, correct),
    }


def rotated_auroc(epistemic, x):
    """How well the epistemic uncertainty tells images from the same ones turned on their side."""
    x = x[:2000]
    both = epistemic(torch.cat([x, x.view(-1, 28, 28).rot90(1, (1, 2)).flatten(1)]))
    return roc_auc_score(torch.arange(len(both)) >= len(x), both)


def mutual_information(outputs):
    probabilities = outputs.softmax(-1)
    entropy = lambda each: torch.special.entr(each).sum(-1)  # noqa: E731
    return entropy(probabilities.mean(0)) - entropy(probabilities).mean(0)


def compare(name, split, options):
    task, images = case(name, split, options.data), name in ("fashion", "lenet")
    x_test, extra = task.test[0], {"birth_death": None} if options.no_birth_death else {}
    torch.manual_seed(split)
    started = time.process_time()
    posterior = fit_network(
        task.build(),
        task.train,
        task.likelihood,
        effort=options.effort,
        disable_progbar=True,
        **extra,
    )
    seconds = time.process_time() - started
    ours = scores(posterior.predict(x_test), task) | {"seconds": seconds}
    if images:
        print(posterior.report())
        ours["AUROC"] = rotated_auroc(lambda x: posterior.uncertainty(x).epistemic, x_test)
    chains = next(note for note in posterior.report().notes if "reborn" in note)
    yield "fit_network", ours, chains.split(". ")[-1]
    if not options.alone:
        outputs, spread, chosen = deep_ensemble(name, task.build, *task.train, seconds)
        theirs = scores(mixture(outputs(x_test), spread), task)
        if images:
            theirs["AUROC"] = rotated_auroc(lambda x: mutual_information(outputs(x)), x_test)
        yield "ensemble", theirs, chosen


def line(figures):
    return ", ".join(f"{key} {value:.4f}" for key, value in figures.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--data")
    parser.add_argument("--splits", type=int, default=1)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--alone", action="store_true", help="leave the ensemble out")
    parser.add_argument("--no-birth-death", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.cases:
        results = {}
        for split in range(options.splits):
            for method, figures, remark in compare(name, split, options):
                results.setdefault(method, []).append(figures)
                print(f"  {name} {split}, {method}: {line(figures)} ({remark})", flush=True)
        for method, runs in results.items():
            means = {key: sum(run[key] for run in runs) / len(runs) for key in runs[0]}
            print(f"{name}, {method}: {line(means)}", flush=True)


if __name__ == "__main__":
    main()
