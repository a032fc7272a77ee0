"""One run of BlackJAX's SMC or NumPyro's NUTS for compare.py, on the posteriors of applied.py."""

import json
import sys
import time
from functools import partial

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


def near_mixture(key, count, y, offsets, **_):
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
            norm.logpdf(mu, y.mean() + offsets, width / 2) + 2 * (x[2] + x[6:]) - rate * precision
        ).sum()
        terms = log_w[:, None] + norm.logpdf(y, mu[:, None], precision[:, None] ** -0.5)
        return prior + logsumexp(terms, 0).sum() - log_reference(x)

    start = centre + spread * jax.random.normal(key, (count, 9))
    return start, log_reference, log_ratio, lambda x: {"mean": x[:, 3:6]}


def tempered_smc(model, data, key, particles, moves):
    """Temperatures by ESS, and HMC with the particles' variances and a step tuned as it goes."""
    start, log_prior, log_likelihood, sites = model(key, particles, **data)

    @jax.jit
    def step(key, state, step_size):
        parameters = blackjax.smc.extend_params(
            {"step_size": step_size, "inverse_mass_matrix": state.particles.var(0)}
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


def gp_regr(x, y, **_):
    length = numpyro.sample("rho", dist.Gamma(25, 4))
    height = numpyro.sample("alpha", dist.HalfNormal(2))
    nugget = numpyro.sample("sigma", dist.HalfNormal(1))
    kernel = height**2 * jnp.exp(-0.5 * ((x - x[:, None]) / length) ** 2)
    numpyro.sample("y", dist.MultivariateNormal(0 * y, kernel + nugget * jnp.eye(len(x))), obs=y)


def garch11(y, sigma1, **_):
    mu = numpyro.sample("mu", dist.Normal().mask(False))
    alpha0 = numpyro.sample("alpha0", dist.HalfNormal().mask(False))
    alpha1 = numpyro.sample("alpha1", dist.Uniform())
    beta1 = numpyro.sample("beta1", dist.Uniform(0, 1 - alpha1).mask(False))

    def step(variance, last):
        return alpha0 + alpha1 * (last - mu) ** 2 + beta1 * variance, variance

    numpyro.sample("y", dist.Normal(mu, jnp.sqrt(jax.lax.scan(step, sigma1**2, y)[1])), obs=y)


def hmm_example(y, **_):
    moves = numpyro.sample("moves", dist.Dirichlet(jnp.ones((2, 2))))
    rising = dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,))
    mu = numpyro.sample("mu", rising)
    emissions, log_moves = norm.logpdf(y[:, None], mu), jnp.log(moves)

    def step(forward, emission):
        return logsumexp(forward[:, None] + log_moves, 0) + emission, None

    forward = jax.lax.scan(step, emissions[0], emissions[1:])[0]
    numpyro.factor("y", logsumexp(forward) + norm.logpdf(mu, jnp.array([3, 10])).sum())


def radon_mn(county_idx, floor_measure, log_radon, J, **_):
    centre = numpyro.sample("centre", dist.Normal(jnp.zeros((2, 1)), 10))
    spread = numpyro.sample("spread", dist.HalfNormal(jnp.ones((2, 1))))
    noise = numpyro.sample("noise", dist.HalfNormal())
    effects = centre + spread * numpyro.sample("z", dist.Normal(jnp.zeros((2, int(J)))))
    level, slope = effects[:, county_idx.astype(int) - 1]
    numpyro.sample("y", dist.Normal(level + slope * floor_measure, noise), obs=log_radon)


def irt_2pl(y, **_):
    items, people = y.shape
    spread = numpyro.sample("spread", dist.HalfCauchy(jnp.full(3, 2.0)))
    centre = numpyro.sample("centre", dist.Normal(0, 5))
    ability = numpyro.sample("ability", dist.Normal(jnp.zeros(people), spread[0]))
    sharpness = numpyro.sample("sharpness", dist.LogNormal(jnp.zeros((items, 1)), spread[1]))
    difficulty = numpyro.sample("difficulty", dist.Normal(jnp.full((items, 1), centre), spread[2]))
    numpyro.sample("y", dist.Bernoulli(logits=sharpness * (ability - difficulty)), obs=y)


def horseshoe(x, y, **_):
    intercept = numpyro.sample("intercept", dist.Normal(0, 5))
    overall = numpyro.sample("overall", dist.HalfCauchy(0.1))
    slab = numpyro.sample("slab", dist.InverseGamma(4.0, 4.0))
    width = overall * numpyro.sample("own", dist.HalfCauchy(jnp.ones(x.shape[1])))
    z = numpyro.sample("z", dist.Normal(jnp.zeros(x.shape[1])))
    weights = z * width / jnp.sqrt(1 + width**2 / (4 * slab))
    numpyro.sample("y", dist.Bernoulli(logits=intercept + x @ weights), obs=y)


def covered(spans):
    """Return the seconds that lie within any of the (start, end) pairs."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


def main():
    job, spans = json.load(sys.stdin), []
    model, key = globals()[job["model"]], jax.random.key(job["seed"])
    data = {name: np.asarray(value, np.float32) for name, value in job["data"].items()}

    def note(event, start, end, **_):
        """JAX reports its tracing, lowering and compiling."""
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(note)
    start = time.perf_counter()
    if job["sampler"] == "smc":
        draws = tempered_smc(model, jax.tree.map(jnp.asarray, data), key, *job["size"])
    else:
        kernel = NUTS(partial(model, **data), dense_mass=job["dense"])
        mcmc = MCMC(kernel, num_warmup=500, num_samples=job["draws"], progress_bar=False)
        mcmc.run(key)
        draws = mcmc.get_samples(group_by_chain=True)
    draws = {site: np.asarray(values) for site, values in draws.items()}
    seconds = time.perf_counter() - start
    np.savez(sys.argv[1], seconds=seconds, compiling=covered(spans), **draws)


if __name__ == "__main__":
    main()
