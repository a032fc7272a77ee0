"""Are the error bars true, and is every wrong run warned about? Nothing here is timed."""

import argparse
import collections
import warnings
from functools import partial

import pyro
import torch
from pyro.infer import MCMC

from benchmarks import targets
from torch_bdl import AutoMCMC, BirthDeathLangevin, SamplingWarning

CALIBRATED = ("two_modes", "skewed", "grid", "scattered", "heavy_tails", "badly_scaled_regression")
# Modes, dimensions, and the width of the narrowest mode beside the widest.
NARROW = [(2, 3, 0.03), (4, 10, 0.3), (2, 20, 0.5), (8, 20, 0.5), (4, 50, 0.7), (3, 50, 0.5)]
SPOILT = {
    "4 warm-up steps": (("two_modes", "skewed", "scattered", "banana"), {"warmup_steps": 4}),
    "8 particles": (("two_modes", "rare_mode", "scattered", "grid"), {"num_particles": 8}),
    "centred funnel": (("funnel", "funnel_2d"), {}),
    "spike and slab": (("spike_10d", "spike_50d", "three_widths", "four_spikes"), {}),
    "196 modes": (("grid_14",), {}),
    "a bent ridge": (("banana",), {}),
} | {f"{k} modes in {d}-D, the narrowest {w}": (((k, d, w),), {}) for k, d, w in NARROW}
TARGETS = targets.TARGETS | {
    "funnel": targets.funnel,
    "funnel_2d": lambda: targets.funnel(2),
    "spike_10d": lambda: targets.nested(10, (0.1, 1.0)),
    "spike_50d": lambda: targets.nested(50, (0.5, 1.0)),
    "three_widths": lambda: targets.nested(5, (0.003, 0.05, 1.0)),
    "four_spikes": lambda: targets.nested(8, (0.1, 1.0), centres=(-6.0, -2.0, 2.0, 6.0)),
    "grid_14": lambda: targets.grid(14),
}
TARGETS |= {sizes: partial(targets.unequal_widths, *sizes) for sizes in NARROW}


def run(known, seed, warmup_steps=500, ess=None, **options):
    """Return the kernel, the draws, whether they are right, and whether the run warned."""
    kernel = BirthDeathLangevin(known.model, seed=seed, **options)
    mcmc = MCMC(kernel, 10_000, warmup_steps, disable_progbar=True)
    if ess:
        mcmc = AutoMCMC(kernel, ess, disable_progbar=True)
    mcmc.run()
    x = mcmc.get_samples()["x"]
    right = all(error <= limit for error, limit in targets.errors(known, x).values())
    return kernel, x, (right, bool(kernel.report().warnings))


def rms(values):
    return float(torch.cat([torch.as_tensor(v).flatten() for v in values]).square().mean().sqrt())


def error_bars(seeds, ess):
    print(
        "| RMS of error / reported error | means | weights | evidence | worst evidence error |",
        end="",
    )
    print(" Pyro's n_eff / true |\n|---|---|---|---|---|---|")
    verdicts = collections.Counter()
    for name in CALIBRATED:
        known, scores = TARGETS[name](), collections.defaultdict(list)
        for seed in range(seeds):
            kernel, x, verdict = run(known, seed, ess=ess)
            report = kernel.report()
            verdicts[verdict] += 1
            miss = x.double().mean(0) - known.mean
            scores["means"].append(miss / report.mcse["x"])
            claimed = pyro.ops.stats.effective_sample_size(x[None])
            scores["pyro"].append(miss / known.sd * claimed.sqrt())
            for mode in report.modes if len(known.weights) > 1 else ():
                truth = known.weights[known.label(mode.mean["x"][None])]
                scores["weights"].append((mode.weight - truth) / mode.weight_error)
            if report.log_evidence is not None:
                scores["miss"].append(abs(report.log_evidence - known.log_evidence))
                scores["evidence"].append(scores["miss"][-1] / report.log_evidence_error)
        cells = [
            f"{rms(scores[k]):.2f}" if scores[k] else "" for k in ("means", "weights", "evidence")
        ]
        cells += [f"{max(scores['miss']):.3f} ({len(scores['miss'])} given)"]
        print(f"| {name} | {' | '.join(cells)} | {rms(scores['pyro']) ** 2:.2f} |", flush=True)
    return verdicts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--spoilt-seeds", type=int, default=5)
    parser.add_argument("--ess", type=int, help="let AutoMCMC stop the runs of the first table")
    args = parser.parse_args()
    warnings.simplefilter("ignore", SamplingWarning)
    rows = {"healthy": error_bars(args.seeds, args.ess)} if args.seeds else {}
    for kind, (names, options) in SPOILT.items():
        runs = [(TARGETS[name](), seed) for name in names for seed in range(args.spoilt_seeds)]
        rows[kind] = collections.Counter(run(*pair, **options)[2] for pair in runs)
    print("\n| runs | right, silent | right, warned | wrong, warned | wrong, silent |")
    print("|---|---|---|---|---|")
    for kind, counts in rows.items():
        cells = (counts[k] for k in ((True, False), (True, True), (False, True), (False, False)))
        print(f"| {kind} | {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main()
