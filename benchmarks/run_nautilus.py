"""One run of nautilus for compare.py, on the period search of run_pyro.py, with its defaults."""

import json
import sys
import time

import numpy as np
from nautilus import Sampler
from scipy.special import ndtri

# With no limit it had not finished after 12 minutes.
TIMEOUT = 120


def main():
    job = json.load(sys.stdin)
    times, y = (np.array(job["data"][name]) for name in ("times", "y"))

    def prior(cube):
        return np.concatenate([0.05 + 1.95 * cube[..., :1], 1.5 * ndtri(cube[..., 1:])], -1)

    def log_likelihood(x):
        phases = 2 * np.pi * x[:, :1] * times
        errors = y - x[:, 1:2] * np.sin(phases) - x[:, 2:] * np.cos(phases)
        return -((errors / 0.6) ** 2).sum(1) / 2

    start = time.perf_counter()
    sampler = Sampler(prior, log_likelihood, n_dim=3, vectorized=True, seed=job["seed"])
    sampler.run(timeout=TIMEOUT)
    points, log_weights, _ = sampler.posterior()
    seconds = time.perf_counter() - start
    weights = np.exp(log_weights - log_weights.max())
    rng = np.random.default_rng(job["seed"])
    frequency = rng.choice(points[:, 0], (1, 10 * job["draws"]), p=weights / weights.sum())
    np.savez(sys.argv[1], seconds=seconds, compiling=0, frequency=frequency)


if __name__ == "__main__":
    main()
