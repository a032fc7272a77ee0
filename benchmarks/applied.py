"""Applied models and their data. All but the horseshoe are posteriordb's (Magnusson et al., 2025).

stan/ and run_jax.py have the same posteriors for the peers that run them.
"""

import json
import math
from functools import partial
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

SUMMED_OUT = {"enumerate": "parallel"}
# The models whose data file has another name.
DATA_FILES = {"dugongs": "dugongs_data", "mh": "Mh_data", "multi_occupancy": "butterfly"}


def data_of(name, folder):
    """Return numbers and nested lists. `folder` holds posteriordb/<name>.json, under "data"."""
    if name == "example3":
        noise = torch.randn(200, generator=torch.Generator().manual_seed(7))
        return {"y": (torch.tensor([-5.0, 1, 1, 1, 6]).repeat(40) + noise).tolist()}
    if name == "horseshoe":
        from sklearn.datasets import load_breast_cancer

        x, y = load_breast_cancer(return_X_y=True)
        x = (x - x.mean(0)) / x.std(0)
        return {"N": len(x), "D": x.shape[1], "x": x.tolist(), "y": y.tolist()}
    path = Path(folder, "posteriordb", f"{DATA_FILES.get(name, name)}.json")
    return json.loads(path.read_text())["data"]


def with_data(model, data):
    dtype = torch.get_default_dtype()
    return partial(model, **{key: torch.tensor(v, dtype=dtype) for key, v in data.items()})


def sample(name, law, *shape):
    return pyro.sample(name, law.expand(shape).to_event())


def flat(support, *shape):
    return dist.ImproperUniform(support, (), shape)


def eight_schools_noncentered(y, sigma, **_):
    mu, tau = sample("mu", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfCauchy(5.0))
    z = sample("z", dist.Normal(0.0, 1.0), len(y))
    pyro.sample("y", dist.Normal(mu + tau * z, sigma).to_event(1), obs=y)


def gp_regr(x, y, **_):
    length = sample("rho", dist.Gamma(25.0, 4.0))
    height, nugget = sample("alpha", dist.HalfNormal(2.0)), sample("sigma", dist.HalfNormal(1.0))
    kernel = height**2 * torch.exp(-0.5 * ((x - x[:, None]) / length) ** 2)
    pyro.sample("y", dist.MultivariateNormal(0 * y, kernel + nugget * torch.eye(len(x))), obs=y)


def garch11(y, sigma1, **_):
    mu = pyro.sample("mu", flat(constraints.real))
    alpha0 = pyro.sample("alpha0", flat(constraints.positive))
    alpha1 = sample("alpha1", dist.Uniform(0.0, 1.0))
    beta1 = pyro.sample("beta1", dist.Uniform(0.0, 1 - alpha1).mask(False))
    variance = [sigma1**2]
    for t in range(1, len(y)):
        variance.append(alpha0 + alpha1 * (y[t - 1] - mu) ** 2 + beta1 * variance[t - 1])
    pyro.sample("y", dist.Normal(mu, torch.stack(variance).sqrt()).to_event(1), obs=y)


def hmm_example(y, **_):
    moves = sample("moves", dist.Dirichlet(torch.ones(2)), 2)
    mu = pyro.sample("mu", flat(constraints.positive_ordered_vector, 2))
    pyro.factor("prior", dist.Normal(torch.tensor([3.0, 10.0]), 1.0).log_prob(mu).sum())
    state = None
    for t in pyro.markov(range(len(y))):
        law = dist.Categorical(torch.ones(2) if state is None else moves[state])
        state = pyro.sample(f"state{t}", law, infer=SUMMED_OUT)
        pyro.sample(f"y{t}", dist.Normal(mu[state], 1.0), obs=y[t])


def lotka_volterra(y_init, y, **_):
    """Each year is two steps of the classical Runge-Kutta method."""
    rates = pyro.sample("rates", flat(constraints.positive, 4))
    prior = dist.Normal(torch.tensor([1, 0.05]).repeat(2), torch.tensor([0.5, 0.05]).repeat(2))
    pyro.factor("prior", prior.log_prob(rates).sum())
    path = [sample("start", dist.LogNormal(math.log(10), 1.0), 2)]
    noise = sample("noise", dist.LogNormal(-1.0, 1.0), 2)
    births, eaten, deaths, fed = rates

    def change(z):
        return torch.stack([z[0] * (births - eaten * z[1]), z[1] * (fed * z[0] - deaths)])

    for _ in range(2 * len(y)):
        slopes = [change(path[-1])]
        for step in (0.25, 0.25, 0.5):
            slopes.append(change(path[-1] + step * slopes[-1]))
        path.append(path[-1] + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 12)
    law = dist.LogNormal(torch.stack(path[::2]).log(), noise)
    pyro.sample("y", law.to_event(2), obs=torch.cat([y_init[None], y]))


def radon_mn(county_idx, floor_measure, log_radon, J, **_):
    centre = sample("centre", dist.Normal(0.0, 10.0), 2)
    spread, noise = sample("spread", dist.HalfNormal(1.0), 2), sample("noise", dist.HalfNormal(1.0))
    level, slope = centre[:, None] + spread[:, None] * sample("z", dist.Normal(0.0, 1.0), 2, int(J))
    county = county_idx.long() - 1
    law = dist.Normal(level[county] + slope[county] * floor_measure, noise)
    pyro.sample("y", law.to_event(1), obs=log_radon)


def irt_2pl(y, **_):
    items, people = y.shape
    spread, centre = (
        sample("spread", dist.HalfCauchy(2.0), 3),
        sample("centre", dist.Normal(0, 5.0)),
    )
    ability = sample("ability", dist.Normal(0.0, spread[0]), people)
    sharpness = sample("sharpness", dist.LogNormal(0.0, spread[1]), items, 1)
    difficulty = sample("difficulty", dist.Normal(centre, spread[2]), items, 1)
    pyro.sample("y", dist.Bernoulli(logits=sharpness * (ability - difficulty)).to_event(2), obs=y)


def horseshoe(x, y, **_):
    """Piironen and Vehtari's (2017) regularised horseshoe, on the breast-cancer data."""
    intercept = sample("intercept", dist.Normal(0.0, 5.0))
    overall, slab = (
        sample("overall", dist.HalfCauchy(0.1)),
        sample("slab", dist.InverseGamma(4.0, 4.0)),
    )
    width = overall * sample("own", dist.HalfCauchy(1.0), x.shape[1])
    z = sample("z", dist.Normal(0.0, 1.0), x.shape[1])
    weights = z * width / (1 + width**2 / (4 * slab)).sqrt()
    pyro.sample("y", dist.Bernoulli(logits=intercept + x @ weights).to_event(1), obs=y)


def dugongs(x, Y, **_):
    """Length against age: it nears the adult length at a geometric rate."""
    adult, growth = (sample(name, dist.Normal(0.0, 1000.0)) for name in ("adult", "growth"))
    decay = sample("decay", dist.Uniform(0.5, 1.0))
    noise = sample("precision", dist.Gamma(1e-4, 1e-4)) ** -0.5
    pyro.sample("y", dist.Normal(adult - growth * decay**x, noise).to_event(1), obs=Y)


def pilots(group_id, scenario_id, n_groups, n_scenarios, y, **_):
    """Two crossed, centred effects. The data fix only the sum of their means."""
    centre = 10 * sample("centre", dist.Normal(0.0, 1.0), 2)
    spread = sample("spread", dist.Uniform(0.0, 100.0), 2)
    noise = sample("noise", dist.Uniform(0.0, 100.0))
    group = sample("group", dist.Normal(centre[0], spread[0]), int(n_groups))
    scenario = sample("scenario", dist.Normal(centre[1], spread[1]), int(n_scenarios))
    law = dist.Normal(group[group_id.long() - 1] + scenario[scenario_id.long() - 1], noise)
    pyro.sample("y", law.to_event(1), obs=y)


def mh(y, T, **_):
    """How often each animal was caught in T tries. Only some of those never caught are real."""
    share = sample("share", dist.Uniform(0.0, 1.0))
    catch_rate = sample("catch_rate", dist.Uniform(0.0, 1.0))
    spread = sample("spread", dist.Uniform(0.0, 5.0))
    with pyro.plate("candidates", len(y)):
        logits = catch_rate.logit() + spread * pyro.sample("z", dist.Normal(0.0, 1.0))
        real = pyro.sample("real", dist.Bernoulli(share), infer=SUMMED_OUT)
        pyro.sample("y", dist.Binomial(int(T), real * logits.sigmoid()), obs=y)


def multi_occupancy(X, K, S, **_):
    """Sightings of each species at each site, in K visits. Up to S species live in the region."""
    counts = torch.nn.functional.pad(X.T, (0, int(S) - len(X)))
    centre, share = sample("centre", dist.Cauchy(0.0, 2.5), 2), sample("share", dist.Beta(2.0, 2.0))
    spread = sample("spread", dist.HalfCauchy(2.5), 2)
    correlation = pyro.sample("correlation", dist.LKJCholesky(2, 2.0))
    law = dist.MultivariateNormal(torch.zeros(2), scale_tril=spread[:, None] * correlation)
    with pyro.plate("species", int(S)):
        occupancy, detection = (centre + pyro.sample("effects", law)).unbind(-1)
        in_region = pyro.sample("in_region", dist.Bernoulli(share), infer=SUMMED_OUT)
        with pyro.plate("sites", len(counts)):
            present = pyro.sample("present", dist.Bernoulli(logits=occupancy), infer=SUMMED_OUT)
            visible = in_region * present
            pyro.sample("y", dist.Binomial(int(K), visible * detection.sigmoid()), obs=counts)
