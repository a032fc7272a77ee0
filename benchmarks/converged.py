"""CPU seconds from a cold start to an ESS of 1,000, for torch-bdl and for Stan through stanli.

Each run is a fresh process. Its imports are left out; parsing, tracing and compiling count.
Our time is a whole run of AutoMCMC. Stan makes its default run of four chains, and its time is
its set-up and warm-up, plus its sampling time multiplied by 1,000 over its lowest bulk ESS.
Figures are medians over the seeds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean, median

import arviz
import numpy as np

from benchmarks.applied import data_of
from benchmarks.compare import ONE_MODE, PATIENCE, bulk_ess, heading, row

MODELS = (*ONE_MODE, "dugongs", "pilots", "mh", "multi_occupancy")
ESS = 1000
MAX_R_HAT = 1.01  # Stan's own diagnostics complain above this.
SLOW = 2  # The mean ratio is over the models on which Stan needs more than this many seconds.


def launch(python, script, job, *arguments, threads=1):
    """Run `script` in a fresh process, and return the figures that it prints."""
    done = subprocess.run(
        [python, "-W", "ignore", "-m", f"benchmarks.{script}", *arguments],
        input=json.dumps(job),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=os.environ | {"OMP_NUM_THREADS": str(threads)},
    )
    return json.loads(done.stdout)


def run_ours(job, threads, checkout):
    job = job | {"threads": threads, "checkout": checkout}
    return launch(sys.executable, "run_auto", job, threads=threads)


def run_stan(job, python):
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "draws.npy")
        run = launch(python, "run_stan", job, output)
        draws = np.load(output)
    # A Cholesky factor has constant entries, which have no ESS or R-hat.
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 0]
    run["ess"] = bulk_ess(draws)
    run["r_hat"] = float(arviz.rhat(arviz.convert_to_dataset(draws))["x"].max())
    run["needed"] = run["setup"] + run["warm-up"] + run["sampling"] * ESS / run["ess"]
    run["warnings"] = [name for name in ("divergences", "depth limits") if run[name]]
    if run["r_hat"] > MAX_R_HAT:
        run["warnings"].append("R-hat")
    return run


def measure(args):
    """Return {model: {(sampler, threads): a run for each seed}}."""
    kept = json.loads(args.keep.read_text()) if args.keep and args.keep.exists() else {}
    cases = [(s, t) for s in args.samplers for t in ([1] if s == "stan" else args.threads)]
    results = {model: {case: [] for case in cases} for model in args.models}
    for model in args.models:
        data = data_of(model, args.data)
        for (sampler, threads), runs in results[model].items():
            checkout = args.before if sampler == "before" else None
            for seed in args.seeds:
                job = {"model": model, "seed": seed, "data": data}
                key = f"{checkout or sampler}, {model}, seed {seed}, threads {threads}"
                if sampler == "stan" and key not in kept:
                    kept[key] = run_stan(job, args.peers)
                elif sampler == "bdl" or key not in kept:
                    kept[key] = run_ours(job, threads, checkout)
                if args.keep:
                    args.keep.write_text(json.dumps(kept, indent=1))
                runs.append(kept[key])
                if sampler == "stan" and kept[key]["cpu"] > PATIENCE:
                    break
    return results


def middle(runs, figure):
    return median(run[figure] for run in runs)


def seconds(value):
    return f"{value:.2f}" if value < 1 else f"{value:.1f}"


def warned(runs):
    return f"{sum(bool(run['warnings']) for run in runs)} of {len(runs)}"


def comparison(results):
    heading("model", "torch-bdl, CPU s", "runs that warned", "Stan, CPU s", "runs that warned",
            "Stan's divergences", "Stan's worst R-hat", "Stan / torch-bdl")  # fmt: skip
    ratios = []
    for model, cases in results.items():
        ours, stan = cases["bdl", 1], cases["stan", 1]
        our_time, stan_time = middle(ours, "cpu"), middle(stan, "needed")
        row(model, seconds(our_time), warned(ours), seconds(stan_time), warned(stan),
            f"{middle(stan, 'divergences'):,.0f}", f"{middle(stan, 'r_hat'):.3f}",
            f"{stan_time / our_time:.2f}")  # fmt: skip
        if stan_time > SLOW:
            ratios.append(stan_time / our_time)
    if ratios:
        print(
            f"\nWhere Stan needs over {SLOW} s ({len(ratios)} of {len(results)} models), "
            f"the geometric mean of the ratio is {geometric_mean(ratios):.2f}."
        )
    print()


def our_details(results):
    heading("model", "sampler", "threads", "CPU s", "wall s", "lowest ESS", "peak MB",
            "runs that warned")  # fmt: skip
    for model, cases in results.items():
        for (sampler, threads), runs in cases.items():
            if sampler != "stan":
                times = (seconds(middle(runs, clock)) for clock in ("cpu", "wall"))
                sizes = (f"{middle(runs, figure):,.0f}" for figure in ("ess", "megabytes"))
                row(model, sampler, str(threads), *times, *sizes, warned(runs))
    print()


def stan_details(results):
    heading("Stan", "set-up, s", "warm-up, s", "sampling, s", "to an ESS of 1,000, s",
            "lowest ESS", "divergences", "worst R-hat", "runs that warned")  # fmt: skip
    for model, cases in results.items():
        runs = cases["stan", 1]
        times = (seconds(middle(runs, part)) for part in ("setup", "warm-up", "sampling", "needed"))
        counts = (f"{middle(runs, figure):,.0f}" for figure in ("ess", "divergences"))
        row(model, *times, *counts, f"{middle(runs, 'r_hat'):.3f}", warned(runs))
    print()


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", required=True, help="a folder with posteriordb/<name>.json")
    add("--peers", default=sys.executable, help="the Python that has stanli")
    add("--samplers", nargs="*", choices=("bdl", "stan"), default=["bdl", "stan"])
    add("--before", help="a checkout of another release, to run for a fixed 10,000 draws as well")
    add("--keep", type=Path, help="a JSON file for all runs; Stan's and --before's are used again")
    add("--models", nargs="+", choices=MODELS, default=MODELS)
    add("--seeds", nargs="+", type=int, default=[0, 1, 2])
    add("--threads", nargs="+", type=int, default=[1], help="ours; Stan is compared with 1")
    args = parser.parse_args()
    if args.before:
        if not Path(args.before, "torch_bdl").is_dir():
            parser.error(f"--before must be a checkout, but {args.before} has no torch_bdl folder")
        args.before = str(Path(args.before).resolve())
        args.samplers.append("before")
    return args


def main():
    args = arguments()
    results = measure(args)
    if {"bdl", "stan"} <= set(args.samplers) and 1 in args.threads:
        comparison(results)
    if {"bdl", "before"} & set(args.samplers):
        our_details(results)
    if "stan" in args.samplers:
        stan_details(results)


if __name__ == "__main__":
    main()
