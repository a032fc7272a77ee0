"""One run of torch-bdl or of Pyro's NUTS for compare.py: the job on stdin, the draws to a file."""

import json
import math
import sys
import time

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

from benchmarks import applied, targets


def gaussian_modes(means, sds, weights, reach):
    targets.mixture(weights, dist.Normal(means, sds).to_event(1), reach).model()


def near_mixture(y, offsets, **_):
    """Example 3, with a prior mean of its own for each component."""
    targets.example3(y, offsets=offsets)


def period(times, y):
    frequency = applied.sample("frequency", dist.Uniform(0.05, 2.0))
    sine, cosine = applied.sample("sizes", dist.Normal(0.0, 1.5), 2)
    phases = 2 * math.pi * frequency * times
    law = dist.Normal(sine * phases.sin() + cosine * phases.cos(), 0.6)
    pyro.sample("y", law.to_event(1), obs=y)


def model_of(name, data):
    others = {
        each.__name__: each for each in (gaussian_modes, near_mixture, period, targets.example3)
    }
    return applied.with_data(others.get(name) or getattr(applied, name), data)


def main():
    job = json.load(sys.stdin)
    sys.path[:0] = job.get("package", [])
    from torch_bdl import BirthDeathLangevin

    model, ours = model_of(job["model"], job["data"]), job["sampler"] == "bdl"
    torch.broadcast_shapes((1,), (2,))  # The first call makes torch import more of itself.
    pyro.set_rng_seed(job["seed"])
    start = time.perf_counter()
    kernel = BirthDeathLangevin(model) if ours else NUTS(model, full_mass=job["dense"])
    mcmc = MCMC(kernel, job["draws"], 500, disable_progbar=True)
    mcmc.run()
    seconds = time.perf_counter() - start
    chains = len(next(iter(kernel.particles.values()))) if ours else 1
    draws = {k: v.unflatten(0, (-1, chains)).transpose(0, 1) for k, v in mcmc.get_samples().items()}
    np.savez(sys.argv[1], seconds=seconds, compiling=0, **draws)


if __name__ == "__main__":
    main()
