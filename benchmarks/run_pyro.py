"""One run of torch-bdl or of Pyro's NUTS for compare.py: the job on stdin, the draws to a file."""

import json
import sys
import time

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

from benchmarks.targets import example3  # noqa: F401 (a job names it)
from torch_bdl import BirthDeathLangevin


def gaussian_modes(means, sds, weights, reach):
    prior = dist.Normal(means.mean(0), reach).to_event(1)
    x = pyro.sample("x", prior)
    terms = dist.Normal(means, sds).log_prob(x).sum(1) + weights.log()
    pyro.factor("modes", terms.logsumexp(0) - prior.log_prob(x))


def eight_schools_noncentered(y, sigma, **_):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    z = pyro.sample("z", dist.Normal(torch.zeros_like(y), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(mu + tau * z, sigma).to_event(1), obs=y)


def kidscore_momiq(kid_score, mom_iq, **_):
    a, b = pyro.sample("beta", dist.Normal(torch.zeros(2), 1.0).to_event(1).mask(False))
    noise = pyro.sample("sigma", dist.HalfCauchy(2.5))
    pyro.sample("y", dist.Normal(a + b * mom_iq, noise).to_event(1), obs=kid_score)


def kilpisjarvi(x, y, pmualpha, psalpha, pmubeta, psbeta, **_):
    a = pyro.sample("alpha", dist.Normal(pmualpha, psalpha))
    b = pyro.sample("beta", dist.Normal(pmubeta, psbeta))
    noise = pyro.sample("sigma", dist.HalfNormal(1.0).mask(False))
    pyro.sample("y", dist.Normal(a + b * x, noise).to_event(1), obs=y)


def gp_regr(x, y, **_):
    length = pyro.sample("rho", dist.Gamma(25.0, 4.0))
    height = pyro.sample("alpha", dist.HalfNormal(2.0))
    nugget = pyro.sample("sigma", dist.HalfNormal(1.0))
    kernel = height**2 * torch.exp(-0.5 * ((x - x[:, None]) / length) ** 2)
    pyro.sample("y", dist.MultivariateNormal(0 * y, kernel + nugget * torch.eye(len(x))), obs=y)


def main():
    job = json.load(sys.stdin)
    model = globals()[job["model"]]
    data = {key: torch.tensor(value, dtype=torch.float32) for key, value in job["data"].items()}
    pyro.set_rng_seed(job["seed"])
    start = time.perf_counter()
    if job["sampler"] == "bdl":
        mcmc, chains = MCMC(BirthDeathLangevin(model), 10_240, 500, disable_progbar=True), 256
    else:  # a tenth of the draws, as the full number takes many minutes
        mcmc, chains = MCMC(NUTS(model, full_mass=True), 1000, 500, disable_progbar=True), 1
    mcmc.run(**data)
    seconds = time.perf_counter() - start
    draws = {k: v.unflatten(0, (-1, chains)).transpose(0, 1) for k, v in mcmc.get_samples().items()}
    np.savez(sys.argv[1], seconds=seconds, **draws)


if __name__ == "__main__":
    main()
