"""One run of nutpie for compare.py, on the posteriors of applied.py as PyMC models in Numba."""

import json
import sys
import time

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt


def eight_schools_noncentered(y, sigma, **_):
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    pm.Normal("y", mu + tau * pm.Normal("z", shape=len(y)), sigma, observed=y)


def gp_regr(x, y, **_):
    length, height = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    kernel = height**2 * pt.exp(-0.5 * ((x - x[:, None]) / length) ** 2)
    pm.MvNormal("y", 0 * y, kernel + pm.HalfNormal("sigma", 1) * np.eye(len(x)), observed=y)


def garch11(y, sigma1, **_):
    mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Uniform("alpha1", 0, 1)
    beta1 = pm.Uniform("beta1", 0, 1 - alpha1)
    pm.Potential("flat", pt.log1p(-alpha1))
    first = pt.as_tensor(np.float64(sigma1**2))
    shocks = alpha0 + alpha1 * (y[:-1] - mu) ** 2
    later = pytensor.scan(lambda shock, last, beta: shock + beta * last, shocks, first, beta1)[0]
    pm.Normal("y", mu, pt.sqrt(pt.concatenate([first[None], later])), observed=y)


def hmm_example(y, **_):
    log_moves = pt.log(pm.Dirichlet("moves", np.ones((2, 2))))
    mu = pm.Deterministic(
        "mu", pt.cumsum(pm.HalfFlat("_gaps", shape=2, initval=np.array([3, 7.0])))
    )
    emissions = -((y[:, None] - mu) ** 2) / 2

    def step(emission, forward, moves):
        return pt.logaddexp(forward[0] + moves[0], forward[1] + moves[1]) + emission

    forward = pytensor.scan(step, emissions[1:], emissions[0], log_moves)[0][-1]
    pm.Potential("y", pt.logsumexp(forward) - ((mu - np.array([3, 10])) ** 2).sum() / 2)


def radon_mn(county_idx, floor_measure, log_radon, J, **_):
    centre, spread = pm.Normal("centre", 0, 10, shape=2), pm.HalfNormal("spread", shape=2)
    z, county = pm.Normal("z", shape=(2, int(J))), county_idx.astype(int) - 1
    level, slope = ((centre[k] + spread[k] * z[k])[county] for k in range(2))
    pm.Normal("y", level + slope * floor_measure, pm.HalfNormal("noise"), observed=log_radon)


def irt_2pl(y, **_):
    items, people = y.shape
    spread, centre = pm.HalfCauchy("spread", 2, shape=3), pm.Normal("centre", 0, 5)
    ability = pm.Normal("ability", 0, spread[0], shape=people)
    sharpness = pm.LogNormal("sharpness", 0, spread[1], shape=(items, 1))
    difficulty = pm.Normal("difficulty", centre, spread[2], shape=(items, 1))
    pm.Bernoulli("y", logit_p=sharpness * (ability - difficulty), observed=y)


def horseshoe(x, y, **_):
    intercept, slab = pm.Normal("intercept", 0, 5), pm.InverseGamma("slab", 4, 4)
    width = pm.HalfCauchy("overall", 0.1) * pm.HalfCauchy("own", 1, shape=x.shape[1])
    weights = pm.Normal("z", shape=x.shape[1]) * width / pt.sqrt(1 + width**2 / (4 * slab))
    pm.Bernoulli("y", logit_p=intercept + x @ weights, observed=y)


def main():
    job = json.load(sys.stdin)
    start = time.perf_counter()
    with pm.Model() as model:
        globals()[job["model"]](**{name: np.asarray(v, float) for name, v in job["data"].items()})
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": 1, "cores": 1, "progress_bar": False, "save_warmup": False}
    nutpie.sample(compiled, draws=10, tune=10, **options)  # in case anything is compiled late
    compiling = time.perf_counter() - start
    options |= {"seed": job["seed"] + 1, "low_rank_modified_mass_matrix": job["dense"]}
    posterior = nutpie.sample(compiled, draws=job["draws"], tune=500, **options).posterior
    seconds = time.perf_counter() - start
    names = [name for name in posterior if not name.startswith("_") and not name.endswith("__")]
    draws = {name: posterior[name].values for name in names}
    np.savez(sys.argv[1], seconds=seconds, compiling=compiling, **draws)


if __name__ == "__main__":
    main()
