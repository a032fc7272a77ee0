"""Time torch-bdl and its peers, one at a time, each run in a fresh process on the same cores.

A time is the whole run, with warm-up, tracing and compiling, and without the imports. The one-mode
cases need a folder with posteriordb/<name>.json, each holding its data under "data".
"""

import argparse
import contextlib
import json
import math
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import arviz
import numpy as np

ONE_MODE = ("eight_schools_noncentered", "kidscore_momiq", "kilpisjarvi", "gp_regr")
# Tempered SMC's (particles, HMC moves at each temperature), cheapest first.
LADDER = [(1000, 3), (2000, 3), (5000, 3), (10_000, 3), (10_000, 10), (30_000, 10), (100_000, 10)]
# Seconds after which Pyro's NUTS is given up.
PATIENCE = 160


def gaussian_modes(modes, dim, reach, widths):
    rng = np.random.default_rng(7)
    weights = rng.uniform(0.3, 1.3, modes)
    return {
        "means": rng.uniform(-reach, reach, (modes, dim)).tolist(),
        "sds": rng.uniform(*widths, (modes, dim)).tolist(),
        "weights": (weights / weights.sum()).tolist(),
        "reach": reach,
    }


def example3_data():
    rng = np.random.default_rng(7)
    return {"y": (rng.choice([-5, 1, 6], 200, p=[0.2, 0.6, 0.2]) + rng.normal(size=200)).tolist()}


def weight_error(model, data, draws):
    """Return the total variation over its limit: 0.02 plus twice that of 10,000 exact draws."""
    if model == "example3":
        truth = np.full(6, 1 / 6)
        orders = np.unique(draws["mean"].reshape(-1, 3).argsort(1), axis=0, return_counts=True)[1]
        shares = np.pad(orders / orders.sum(), (0, 6 - len(orders)))
    else:
        truth, means, sds = (np.array(data[key]) for key in ("weights", "means", "sds"))
        z = (draws["x"].reshape(-1, 1, means.shape[1]) - means) / sds
        joint = np.log(truth) - (z**2 / 2 + np.log(sds)).sum(2)
        shares = np.exp(joint - np.logaddexp.reduce(joint, 1, keepdims=True)).mean(0)
    limit = 0.02 + np.sqrt(2 * truth * (1 - truth) / (math.pi * 10_000)).sum()
    return np.abs(shares - truth).sum() / 2 / limit


def bulk_ess(draws):
    ess = arviz.ess(arviz.convert_to_dataset(draws), method="bulk")
    return min(float(values.min()) for values in ess.values())


def run(python, script, timeout=None, **job):
    """Return the seconds and the draws, {site: (chains, draws, ...)}, of one run."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "draws.npz")
        command = [python, "-m", f"benchmarks.{script}", str(output)]
        subprocess.run(command, input=json.dumps(job), text=True, check=True, timeout=timeout)
        draws = dict(np.load(output))
    return float(draws.pop("seconds")), draws


def several_modes(peers, seeds):
    print(
        "| target | torch-bdl, s | worst error / limit | SMC, s | worst error / limit | SMC's",
        end="",
    )
    print(" particles, moves | ratio |\n|---|---|---|---|---|---|---|")
    for name, model, data in [
        ("40 modes in 2-D", "gaussian_modes", gaussian_modes(40, 2, 40.0, (0.5, 1.5))),
        ("8 modes in 20-D", "gaussian_modes", gaussian_modes(8, 20, 6.0, (0.6, 1.0))),
        ("Example 3", "example3", example3_data()),
    ]:

        def measure(python, script, model=model, data=data, hasty=False, **job):
            times, worst = [], 0
            for seed in range(seeds):
                seconds, draws = run(python, script, model=model, data=data, seed=seed, **job)
                times.append(seconds)
                worst = max(worst, weight_error(model, data, draws))
                if hasty and worst > 1:
                    break
            return statistics.median(times), worst

        ours, error = measure(sys.executable, "run_pyro", sampler="bdl")
        for size in LADDER:
            theirs, their_error = measure(peers, "run_jax", hasty=True, sampler="smc", size=size)
            if their_error <= 1 or theirs > 60:
                break
        cells = (
            f"{ours:.2f} | {error:.2f} | {theirs:.1f} | {their_error:.2f} | {size[0]:,}, {size[1]}"
        )
        print(f"| {name} | {cells} | {theirs / ours:.1f}× |", flush=True)


def one_mode(peers, seeds, folder, models, with_pyro):
    print("\n| ESS a second | torch-bdl | NumPyro's NUTS | ratio | Pyro's NUTS | ratio |")
    print("|---|---|---|---|---|---|")
    for model in models:
        data = json.loads((folder / "posteriordb" / f"{model}.json").read_text())["data"]

        def rate(python, script, sampler, seeds, timeout=None, model=model, data=data):
            job = {"sampler": sampler, "model": model, "data": data}
            runs = [run(python, script, timeout, seed=seed, **job) for seed in range(seeds)]
            return statistics.median(bulk_ess(draws) / seconds for seconds, draws in runs)

        ours = rate(sys.executable, "run_pyro", "bdl", seeds)
        others = [rate(peers, "run_jax", "nuts", seeds)]
        with contextlib.suppress(subprocess.TimeoutExpired):
            others += [rate(sys.executable, "run_pyro", "nuts", 1, PATIENCE)] if with_pyro else []
        cells = " | ".join(f"{theirs:,.0f} | {ours / theirs:.1f}×" for theirs in others)
        print(f"| {model} | {ours:,.0f} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python that has BlackJAX and NumPyro")
    parser.add_argument("--data", type=Path, help="without it the one-mode cases are left out")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--skip", nargs="*", choices=["smc", "pyro"], default=[])
    parser.add_argument("--models", nargs="*", choices=ONE_MODE, default=ONE_MODE)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "More chains")
    if "smc" not in args.skip:
        several_modes(args.peers, args.seeds)
    if args.data:
        one_mode(args.peers, args.seeds, args.data, args.models, "pyro" not in args.skip)


if __name__ == "__main__":
    main()
