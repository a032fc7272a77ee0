"""One run of torch-bdl or of Pyro's NUTS for compare.py: the job on stdin, the draws to a file."""

import json
import sys
import time

import numpy as np
import pyro
import pyro.distributions as dist
from pyro.infer import MCMC, NUTS

from benchmarks import applied, targets


def gaussian_modes(means, sds, weights, reach):
    targets.mixture(weights, dist.Normal(means, sds).to_event(1), reach).model()


def model_of(name, data):
    others = {"gaussian_modes": gaussian_modes, "example3": targets.example3}
    return applied.with_data(others.get(name) or getattr(applied, name), data)


def main():
    job = json.load(sys.stdin)
    sys.path[:0] = job.get("package", [])
    from torch_bdl import BirthDeathLangevin

    model, ours = model_of(job["model"], job["data"]), job["sampler"] == "bdl"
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
