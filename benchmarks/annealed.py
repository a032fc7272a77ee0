"""Are the error bars of the annealed moves true, and what do deaths add to a population?"""

import argparse
import collections
import warnings

import torch

from benchmarks import targets
from benchmarks.calibration import rms, run
from torch_bdl import SamplingWarning
from torch_bdl.moves import population
from torch_bdl.sampler.groups import Groups
from torch_bdl.sampler.stage import Context, Settings
from torch_bdl.target import BoundModel, ModelTarget, TargetOptions
from torch_bdl.warmup.anneal import reference_for

# Each target, and words from the note of the method that it is meant to test.
METHODS = {
    "annealed offspring": (targets.many_skewed, "anneals each"),
    "annealed population": (targets.winding, "populations"),
    "one mode": (lambda: targets.many_skewed((1.0,)), "Birth-death is skipped"),
}


def error_bars(name, seeds):
    """Print the RMS of error / reported error, over the runs that used the method."""
    target, words = METHODS[name]
    known, scores = target(), collections.defaultdict(list)
    for seed in seeds:
        kernel, x, (right, warned) = run(known, seed, symmetry=False)
        report = kernel.report()
        scores["silent"].append(not right and not warned)
        if not any(words in note for note in report.notes) or report.log_evidence is None:
            continue
        scores["means"].append((x.double().mean(0) - known.mean) / report.mcse["x"])
        scores["miss"].append(abs(report.log_evidence - known.log_evidence))
        scores["evidence"].append(scores["miss"][-1] / report.log_evidence_error)
        if len(report.modes) == len(known.weights) > 1:
            mode = report.modes[0]
            scores["weights"].append((mode.weight - known.weights.max()) / mode.weight_error)
    kinds = "means", "weights", "evidence"
    cells = [f"{rms(scores[k]):.2f} ({len(scores[k])} runs)" if scores[k] else "" for k in kinds]
    worst, silent = max(scores["miss"]), sum(scores["silent"])
    print(f"| {name} | {' | '.join(cells)} | {worst:.3f} | {silent} |", flush=True)


def deaths(seeds):
    """Print the errors of one population of 1,024, with deaths and with weights alone."""
    known = targets.winding()
    space = Context.of(ModelTarget(BoundModel(known.model), TargetOptions()), Settings(256)).space
    for name, least in (("with deaths", population.LEAST_EFFECTIVE), ("weights alone", 1e-9)):
        population.LEAST_EFFECTIVE, errors, evidences = least, [], []
        for seed in seeds:
            generator = torch.Generator().manual_seed(seed)
            reference = reference_for(space.target.draw_start(1024, generator), space)
            groups = Groups.begin(reference, 1024, 16, space, generator)
            while not groups.has_draws:
                groups = groups.annealed(space, generator)[0]
            shares = groups.population.log_weights.softmax(0)
            labels = known.label(groups.population.ensemble.positions)
            errors.append(shares[labels == 1].sum() - known.weights[1])
            evidences.append(groups.log_evidence[0] - known.log_evidence)
        print(f"{name}: RMS error {rms(errors):.3f} in weight, {rms(evidences):.3f} in log Z")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*METHODS, "deaths"])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", SamplingWarning)
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    print("| method | means | weights | evidence | worst evidence error | wrong, no warning |")
    for part in args.parts:
        if part == "deaths":
            deaths(seeds)
        else:
            error_bars(part, seeds)


if __name__ == "__main__":
    main()
