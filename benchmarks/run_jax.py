"""One run of BlackJAX's SMC or NumPyro's NUTS for compare.py, on the models of run_pyro.py."""

import json
import sys
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS

LEAPFROG_STEPS = 5


def gaussian_modes(key, count, means, sds, weights, reach):
    """Return prior draws, the log prior, the log likelihood, and draws -> sites."""

    def log_prior(x):
        return norm.logpdf(x, means.mean(0), reach).sum()

    def log_likelihood(x):
        return logsumexp(norm.logpdf(x, means, sds).sum(1) + jnp.log(weights)) - log_prior(x)

    start = means.mean(0) + reach * jax.random.normal(key, (count, means.shape[1]))
    return start, log_prior, log_likelihood, lambda x: {"x": x}


def example3(key, count, y):
    """Gamma(0.02) draws underflow, so tempering starts from a Gaussian in unconstrained space."""
    width = y.max() - y.min()
    centre = jnp.zeros(9).at[3:6].set(y.mean())
    spread = jnp.full(9, 2.0).at[3:6].set(width / 2)

    def log_reference(x):
        return norm.logpdf(x, centre, spread).sum()

    def log_ratio(x):
        log_w, rate, mu, precision = (
            jax.nn.log_softmax(jnp.append(x[:2], 0)),
            jnp.exp(x[2]),
            x[3:6],
            jnp.exp(x[6:]),
        )
        prior = log_w.sum() + 0.02 * x[2] - rate / width**2
        prior += (
            norm.logpdf(mu, y.mean(), width / 2) + 2 * (x[2] + x[6:]) - rate * precision
        ).sum()
        terms = log_w[:, None] + norm.logpdf(y, mu[:, None], precision[:, None] ** -0.5)
        return prior + logsumexp(terms, 0).sum() - log_reference(x)

    start = centre + spread * jax.random.normal(key, (count, 9))
    return start, log_reference, log_ratio, lambda x: {"mean": x[:, 3:6]}


def tempered_smc(model, data, key, particles, moves):
    """Temperatures by ESS, and an HMC step that follows the acceptance from one to the next."""
    start, log_prior, log_likelihood, sites = model(key, particles, **data)

    @jax.jit
    def step(key, state, step_size):
        parameters = blackjax.smc.extend_params(
            {"step_size": step_size, "inverse_mass_matrix": jnp.ones(start.shape[1])}
        )
        kernel = blackjax.hmc.build_kernel()
        smc = blackjax.adaptive_tempered_smc(
            log_prior,
            log_likelihood,
            lambda *args, **kw: kernel(*args, **kw, num_integration_steps=LEAPFROG_STEPS),
            blackjax.hmc.init,
            parameters,
            blackjax.smc.resampling.systematic,
            target_ess=0.7,
            num_mcmc_steps=moves,
        )
        state, info = smc.step(key, state)
        return state, step_size * jnp.exp(2 * (info.update_info.acceptance_rate.mean() - 0.7))

    state, step_size = blackjax.smc.tempered.init(start), jnp.float32(0.5)
    state = state._replace(tempering_param=jnp.float32(0))  # so that it is compiled only once
    while state.tempering_param < 1:
        key, now = jax.random.split(key)
        state, step_size = step(now, state, step_size)
    rows = blackjax.smc.resampling.systematic(key, state.weights, particles)
    return {site: values[None] for site, values in sites(state.particles[rows]).items()}


def eight_schools_noncentered(y, sigma, **_):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    z = numpyro.sample("z", dist.Normal(jnp.zeros_like(y)))
    numpyro.sample("y", dist.Normal(mu + tau * z, sigma), obs=y)


def kidscore_momiq(kid_score, mom_iq, **_):
    a, b = numpyro.sample("beta", dist.Normal(jnp.zeros(2)).mask(False))
    noise = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("y", dist.Normal(a + b * mom_iq, noise), obs=kid_score)


def kilpisjarvi(x, y, pmualpha, psalpha, pmubeta, psbeta, **_):
    a = numpyro.sample("alpha", dist.Normal(pmualpha, psalpha))
    b = numpyro.sample("beta", dist.Normal(pmubeta, psbeta))
    noise = numpyro.sample("sigma", dist.HalfNormal(1).mask(False))
    numpyro.sample("y", dist.Normal(a + b * x, noise), obs=y)


def gp_regr(x, y, **_):
    length = numpyro.sample("rho", dist.Gamma(25, 4))
    height = numpyro.sample("alpha", dist.HalfNormal(2))
    nugget = numpyro.sample("sigma", dist.HalfNormal(1))
    kernel = height**2 * jnp.exp(-0.5 * ((x - x[:, None]) / length) ** 2)
    numpyro.sample("y", dist.MultivariateNormal(0 * y, kernel + nugget * jnp.eye(len(x))), obs=y)


def main():
    job = json.load(sys.stdin)
    model, key = globals()[job["model"]], jax.random.key(job["seed"])
    data = {name: jnp.asarray(value, jnp.float32) for name, value in job["data"].items()}
    start = time.perf_counter()
    if job["sampler"] == "smc":
        draws = tempered_smc(model, data, key, *job["size"])
    else:
        kernel = NUTS(model, dense_mass=True)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=10_240, progress_bar=False)
        mcmc.run(key, **data)
        draws = mcmc.get_samples(group_by_chain=True)
    draws = {site: np.asarray(values) for site, values in draws.items()}
    np.savez(sys.argv[1], seconds=time.perf_counter() - start, **draws)


if __name__ == "__main__":
    main()
