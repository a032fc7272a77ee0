"""What the paper's scripts share: their options, a run that keeps snapshots, and figure styles."""

import argparse
import itertools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyro
from pyro.infer import MCMC
from tqdm import tqdm

from torch_bdl import BirthDeathLangevin, SamplingWarning

COLOURS = {"ULA": "tab:blue", "BDS": "tab:green", "BDLS": "tab:red", "default": "tab:purple"}
# The paper's three samplers, as settings of BirthDeathLangevin.classic.
SAMPLERS = {"ULA": {"birth_death": None}, "BDS": {"dynamics": None}, "BDLS": {}}


def parse_options(description, **settings):
    """Read the command line, and seed Pyro. Each setting is (its default, its --quick value)."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few seconds' run, at a tiny size")
    parser.add_argument("--output", type=Path, default="output", help="the folder for figures")
    parser.add_argument("--seed", type=int, default=0)
    for name, (default, _) in settings.items():
        several = isinstance(default, list)
        parser.add_argument(
            "--" + name.replace("_", "-"),
            type=type(default[0] if several else default),
            nargs="+" if several else None,
            help=f"default: {default}",
        )
    options = parser.parse_args()
    for name, (default, quick) in settings.items():
        if getattr(options, name) is None:
            setattr(options, name, quick if options.quick else default)
    options.output.mkdir(parents=True, exist_ok=True)
    pyro.set_rng_seed(options.seed)
    return options


def progress_bar(iterations):
    return tqdm(total=iterations, unit=" iterations", mininterval=1)


def run_classic(model, start, keep, bar, **settings):
    """Run Algorithm 1 from `start`, and return {iteration: particles} at the iterations `keep`."""
    keep, snapshots, iterations = set(keep), {0: start}, itertools.count(1)

    def watch(sweep):
        bar.update()
        if (iteration := next(iterations)) in keep:
            snapshots[iteration] = sweep.particles

    kernel = BirthDeathLangevin.classic(model, initial_particles=start, hooks=[watch], **settings)
    with warnings.catch_warnings():
        # The scripts use the particles, not MCMC's one draw, and turn birth-death off on purpose.
        warnings.filterwarnings("ignore", "The ESS is low|Birth-death is off", SamplingWarning)
        MCMC(kernel, num_samples=1, warmup_steps=max(keep), disable_progbar=True).run()
    return snapshots


def scatter_with_marginals(axis, points, limits, colour, title):
    """Draw points of shape (N, 2), with a histogram along the top and along the right."""
    x, y = points.numpy().T
    axis.scatter(x, y, s=2, color=colour, linewidths=0, alpha=0.7)
    axis.set(xlim=limits[0], ylim=limits[1])
    top, right = axis.inset_axes([0, 1, 1, 0.15]), axis.inset_axes([1, 0, 0.15, 1])
    for margin, values, span, orientation in (
        (top, x, limits[0], "vertical"),
        (right, y, limits[1], "horizontal"),
    ):
        counts, edges = np.histogram(values, 60, span)
        margin.stairs(counts, edges, fill=True, color=colour, orientation=orientation)
        margin.margins(0)
        margin.axis("off")
    axis.set_title(title, y=1.15, fontsize=10)


def panels(rows, columns, width=3.0, height=2.6, **settings):
    size = (width * columns, height * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **settings)


def save(figure, path):
    figure.savefig(path, dpi=80)
    plt.close(figure)
    tqdm.write(f"Wrote {path}")
