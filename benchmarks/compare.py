"""Time torch-bdl and its peers, one at a time, each run in a fresh process on the same one core.

A time is the whole run with its warm-up, and without the imports. A peer's is given with and
without its compiling. converged.py has the comparison with Stan.
"""

import argparse
import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import arviz
import numpy as np
from scipy.special import softmax

from benchmarks.applied import data_of

DRAWS = 10_240
SMALL = ("eight_schools_noncentered", "gp_regr", "garch11", "hmm_example")
ONE_MODE = (*SMALL, "radon_mn", "irt_2pl", "horseshoe")
# Tempered SMC's (particles, HMC moves at each temperature), cheapest first.
LADDER = [(1000, 3), (2000, 3), (5000, 3), (10_000, 3), (10_000, 10), (30_000, 10), (100_000, 10)]
# Once its runs have taken this many seconds, compiling aside, a sampler gets no further seed.
PATIENCE = 40
FREQUENCY_BINS = np.linspace(0, 2, 21)


def gaussian_modes(modes, dim, reach, widths):
    rng = np.random.default_rng(7)
    weights = rng.uniform(0.3, 1.3, modes)
    return {
        "means": rng.uniform(-reach, reach, (modes, dim)).tolist(),
        "sds": rng.uniform(*widths, (modes, dim)).tolist(),
        "weights": (weights / weights.sum()).tolist(),
        "reach": reach,
    }


def near_mixture():
    """Example 3's data, where the components' prior means differ by a quarter of the prior's sd."""
    return data_of("example3", None) | {"offsets": [-2.0, 0.0, 2.0]}


def labelling_weights(y, offsets):
    """The clusters are far apart and their means precise, so the prior at those means decides."""
    y, orders = np.array(y), np.array(list(itertools.permutations(range(3))))
    means = np.array([y[0::5].mean(), y.reshape(-1, 5)[:, 1:4].mean(), y[4::5].mean()])
    gaps = (means - y.mean() - np.array(offsets)[orders]) / (np.ptp(y) / 2)
    return orders, softmax(-(gaps**2).sum(1) / 2)


def period():
    """A wave seen on 18 nights of 400, at about the same hour, so that it has narrow aliases."""
    rng = np.random.default_rng(7)
    times = rng.permutation(400)[:18] + 0.02 * rng.normal(size=18)
    y = 1.5 * np.sin(2 * np.pi * 0.23 * times) + 0.6 * rng.normal(size=18)
    return {"times": times.tolist(), "y": y.tolist()}


def frequency_weights(times, y):
    """By quadrature over the frequency, with the two amplitudes integrated out exactly."""
    frequencies = np.linspace(0.05, 2.0, 200_000)
    phases = 2 * np.pi * frequencies[:, None] * np.array(times)
    waves = np.stack([np.sin(phases), np.cos(phases)], 1) / 0.6
    precision, pull = waves @ waves.swapaxes(1, 2) + np.eye(2) / 1.5**2, waves @ np.array(y) / 0.6
    fit = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(1)
    weights = softmax((fit - np.linalg.slogdet(precision)[1]) / 2)
    return np.histogram(frequencies, FREQUENCY_BINS, weights=weights)[0]


def weight_error(model, data, draws):
    """Return the total variation over its limit: 0.02 plus twice that of 10,000 exact draws."""
    if model == "near_mixture":
        orders, truth = labelling_weights(**data)
        shares = (draws["mean"].reshape(-1, 1, 3).argsort(2) == orders).all(2).mean(0)
    elif model == "period":
        truth = frequency_weights(**data)
        shares = np.histogram(draws["frequency"], FREQUENCY_BINS)[0] / draws["frequency"].size
    else:
        truth, means, sds = (np.array(data[key]) for key in ("weights", "means", "sds"))
        z = (draws["x"].reshape(-1, 1, means.shape[1]) - means) / sds
        joint = np.log(truth) - (z**2 / 2 + np.log(sds)).sum(2)
        shares = np.exp(joint - np.logaddexp.reduce(joint, 1, keepdims=True)).mean(0)
    limit = 0.02 + np.sqrt(2 * truth * (1 - truth) / (math.pi * 10_000)).sum()
    return float(np.abs(shares - truth).sum() / 2 / limit)


def bulk_ess(draws):
    ess = arviz.ess(arviz.convert_to_dataset(draws), method="bulk")
    return min(float(values.min()) for values in ess.values())


class Runner:
    """Runs samplers. What the peers gave is kept in `folder`, and is not measured again."""

    def __init__(self, args, folder):
        self.args, self.folder = args, Path(folder).resolve()

    def seeds(self, script, model, data, score, enough=lambda score: False, **job):
        """Return an array with a row for each seed: seconds, seconds without compiling, score."""
        python = sys.executable if script == "run_pyro" else self.args.peers
        output, rows = self.folder / "draws.npz", []
        for seed in range(self.args.seeds):
            job |= {"model": model, "seed": seed, "dense": model in SMALL}
            name = json.dumps([script, len(str(data)), *job.values()])
            kept = self.folder / "".join(c if c.isalnum() else "_" for c in name)
            if not kept.exists() or (job["sampler"] == "bdl" and "package" not in job):
                command = [python, "-W", "ignore", "-m", f"benchmarks.{script}", output]
                given = json.dumps({"draws": DRAWS, "data": data} | job)
                subprocess.run(command, input=given, text=True, check=True)
                draws = dict(np.load(output))
                seconds, compiling = float(draws.pop("seconds")), float(draws.pop("compiling"))
                kept.write_text(json.dumps([seconds, seconds - compiling, score(draws)]))
            rows.append(json.loads(kept.read_text()))
            if enough(rows[-1][2]) or sum(row[1] for row in rows) > PATIENCE:
                break
        return np.array(rows)


def modes(runner):
    heading("target", "torch-bdl, s", "error / limit", "SMC, s", "ratio", "without compiling, s",
            "ratio", "error / limit", "SMC's particles, moves")  # fmt: skip
    for name, model, data in [
        ("40 modes in 2-D", "gaussian_modes", gaussian_modes(40, 2, 40.0, (0.5, 1.5))),
        ("8 modes in 20-D", "gaussian_modes", gaussian_modes(8, 20, 6.0, (0.6, 1.0))),
        ("a nearly symmetric mixture", "near_mixture", near_mixture()),
    ]:
        job = model, data, partial(weight_error, model, data)
        for size in LADDER:
            theirs = runner.seeds("run_jax", *job, lambda e: e > 1, sampler="smc", size=size)
            if theirs[:, 2].max() <= 1 or theirs[0, 0] > 60:
                break
        ours = runner.seeds("run_pyro", *job, sampler="bdl")
        seconds = np.median(ours[:, 0])
        cells = (f"{t:.1f} | {t / seconds:.1f}×" for t in np.median(theirs[:, :2], 0))
        errors = (f"{each[:, 2].max():.2f}" for each in (ours, theirs))
        row(name, f"{seconds:.1f}", next(errors), *cells, next(errors), f"{size[0]:,}, {size[1]}")


def periods(runner):
    heading("a period search", "seconds", "error / limit")
    job = "period", period(), partial(weight_error, "period", period())
    for name, script in (("bdl", "run_pyro"), ("nautilus", "run_nautilus")):
        runs = runner.seeds(script, *job, sampler=name)
        row(name, f"{np.median(runs[:, 0]):.1f}", f"{runs[:, 2].max():.2f}")


def ess(runner):
    heading("ESS a second", "torch-bdl", *(f"{peer}{how} | ratio"
            for peer in ("NumPyro", "nutpie")
            for how in ("", " without compiling")))  # fmt: skip
    for model in runner.args.models or ONE_MODE:
        job, cells = (model, data_of(model, runner.args.data), bulk_ess), []
        ours = rates(runner.seeds("run_pyro", *job, sampler="bdl"))[0]
        for script in ("run_jax", "run_nutpie"):
            theirs = rates(runner.seeds(script, *job, sampler="nuts"))
            cells += [f"{rate:,.0f} | {ours / rate:.1f}×" for rate in theirs]
        row(model, f"{ours:,.0f}", *cells)


def pyro(runner):
    """Pyro's NUTS gets a tenth of the draws, as the full number takes many minutes."""
    heading("ESS a second", "Pyro's NUTS")
    for model in runner.args.models or SMALL[:2]:
        job = model, data_of(model, runner.args.data), bulk_ess
        row(model, f"{rates(runner.seeds('run_pyro', *job, sampler='nuts', draws=1000))[0]:.0f}")


def before(runner):
    heading("a whole run", "--before, s", "now, s", "ratio")
    for model in runner.args.models or ("lotka_volterra", "garch11", "hmm_example", "example3"):
        job = "run_pyro", model, data_of(model, runner.args.data), bulk_ess
        old, new = (
            np.median(runner.seeds(*job, sampler="bdl", **which)[:, 0])
            for which in ({"package": [runner.args.before]}, {})
        )
        row(model, f"{old:.1f}", f"{new:.1f}", f"{old / new:.1f}×")


def rates(runs):
    return np.median(runs[:, 2:] / runs[:, :2], 0)


def heading(*names):
    row(*names)
    print("|---" * len(" | ".join(names).split("|")) + "|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    tables = {table.__name__: table for table in (modes, periods, ess, pyro, before)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--peers", help="the Python that has requirements-peers.txt")
    parser.add_argument("--data", help="a folder with posteriordb/<name>.json")
    parser.add_argument("--before", help="a checkout of another release")
    parser.add_argument("--keep", help="a folder for the peers' results, to use them again")
    parser.add_argument("--models", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "More chains")
    os.environ["OMP_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        for table in args.tables:
            tables[table](Runner(args, args.keep or folder))
            print()


if __name__ == "__main__":
    main()
