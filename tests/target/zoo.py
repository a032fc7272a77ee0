"""Small models of every kind, each with a statistic whose posterior mean and sd are known."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from torch.distributions import constraints, transforms

Y = torch.tensor([0.3, 1.9, 1.1, 2.4, 0.8])
GAPS = torch.tensor([0.3, math.nan, 1.1, math.nan, 0.8])


class Known(NamedTuple):
    model: Callable
    statistic: Callable
    mean: float
    sd: float
    pyro_is_right: bool = True  # Whether Pyro's own potential exists and is correct.
    batched: bool = True


ZOO: dict[str, Known] = {}


def known(statistic, moments, **options):
    def register(model):
        read = (lambda s: s[statistic]) if isinstance(statistic, str) else statistic
        ZOO[model.__name__] = Known(model, read, *map(float, moments), **options)
        return model

    return register


def of(distribution):
    return distribution.mean, distribution.stddev


def normal_mean(y, weight=1.0):
    """The posterior of a mean with prior N(0, 1), given data of sd 1."""
    precision = 1 + weight * len(y)
    return weight * y.sum() / precision, precision**-0.5


def on_grid(log_density, low, high):
    x = torch.linspace(low, high, 20_001, dtype=torch.float64)
    weights = log_density(x).softmax(0)
    mean = weights @ x
    return mean, (weights @ (x - mean) ** 2).sqrt()


def observe(distribution, y=Y):
    with pyro.plate("data", len(y)):
        pyro.sample("y", distribution, obs=y)


@known("rate", of(dist.Gamma(7.0, 1 + Y.sum())))
def positive():
    observe(dist.Exponential(pyro.sample("rate", dist.Gamma(2.0, 1.0))))


@known("p", of(dist.Beta(4.0, 3.0)))
def interval():
    observe(dist.Bernoulli(pyro.sample("p", dist.Uniform(0.0, 1.0))), (Y > 1).float())


@known(lambda s: s["w"][:, 2], of(dist.Beta(4.0, 4.0)))
def simplex():
    w = pyro.sample("w", dist.Dirichlet(torch.ones(3)))
    observe(dist.Categorical(w), torch.tensor([2, 2, 0, 1, 2]))


@known(lambda s: s["v"][:, 1], of(dist.Beta(2.0, 5.0)))
def stick_breaking():
    with pyro.plate("sticks", 2):
        v = pyro.sample("v", dist.Beta(1.0, 2.0))
    left = torch.nn.functional.pad((1 - v).cumprod(-1), (1, 0), value=1)
    w = torch.nn.functional.pad(v, (0, 1), value=1) * left
    observe(dist.Categorical(w), torch.tensor([2, 2, 0, 1, 2]))


@known(lambda s: s["x"][:, 1], (math.pi**-0.5, (1 - 1 / math.pi) ** 0.5), pyro_is_right=False)
def ordered():
    x = pyro.sample("x", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    pyro.factor("normal", -x.square().sum() / 2)


@known(lambda s: s["factor"][:, 2, 0], (0, 6**-0.5))
def correlation():
    pyro.sample("factor", dist.LKJCholesky(3, 2.0))


@known(lambda s: s["matrix"][:, 1, 0], (0, 5**-0.5))
def correlation_matrix():
    pyro.sample("matrix", dist.LKJ(2, 2.0))


@known("rate", of(dist.Gamma(6.0, Y.sum())), pyro_is_right=False)
def improper():
    observe(
        dist.Exponential(pyro.sample("rate", dist.ImproperUniform(constraints.positive, (), ())))
    )


@known("x", (1.5, 1.75**0.5), pyro_is_right=False)
def dependent_support():
    pyro.sample("x", dist.Uniform(0.0, pyro.sample("top", dist.Gamma(3.0, 1.0))))


@known("top", on_grid(lambda t: -t - 5 * t.log(), 2.4, 30), pyro_is_right=False)
def data_bound_the_latent():
    observe(dist.Uniform(0.0, pyro.sample("top", dist.Exponential(1.0))))


@known("shift", on_grid(lambda s: 5 * s - s**2 / 2, -6, 0.3), pyro_is_right=False)
def shifted_exponential():
    shift = transforms.AffineTransform(pyro.sample("shift", dist.Normal(0.0, 1.0)), 1.0)
    observe(dist.TransformedDistribution(dist.Exponential(1.0), [shift]))


@known("x", (1.6, (1 + 16 - 1.6**2) ** 0.5), pyro_is_right=False)
def mixture_prior():
    components = dist.Normal(torch.tensor([-4.0, 4.0]), 1.0)
    pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), components))


@known(lambda s: s["angle"].cos(), (0.6978, 0.4052), pyro_is_right=False)  # I₁(2) / I₀(2)
def circular():
    pyro.sample("angle", dist.VonMises(0.0, 2.0))


def mixture_log_density(m):
    near = [-((Y - centre[:, None]) ** 2) / 2 for centre in (0 * m, m)]
    return (0.4 * near[0].exp() + 0.6 * near[1].exp()).log().sum(1) - m**2 / 2


@known("m", on_grid(mixture_log_density, -8, 8))
def summed_mixture():
    m = pyro.sample("m", dist.Normal(0.0, 1.0))
    with pyro.plate("data", len(Y)):
        pyro.sample("y", dist.Normal(m * pyro.sample("z", dist.Bernoulli(0.6)), 1.0), obs=Y)


MOVES = torch.tensor([[0.8, 0.2], [0.3, 0.7]])
PATHS = torch.tensor(list(itertools.product([0, 1], repeat=len(Y))))


def path_log_densities(m):
    """Shape (len(m), paths)."""
    before = torch.nn.functional.pad(PATHS[:, :-1], (1, 0))
    misfit = (Y - m[:, None, None] * PATHS).square().sum(-1) / 2
    return MOVES[before, PATHS].log().sum(1) - misfit - m[:, None] ** 2 / 2


@known("m", on_grid(lambda m: path_log_densities(m).logsumexp(1), -8, 8))
def hidden_markov():
    m, z = pyro.sample("m", dist.Normal(0.0, 1.0)), 0
    for t in pyro.markov(range(len(Y))):
        z = pyro.sample(f"z{t}", dist.Categorical(MOVES[z]))
        pyro.sample(f"y{t}", dist.Normal(m * z, 1.0), obs=Y[t])


@known("m", normal_mean(GAPS[::2]), pyro_is_right=False)
def missing_under_a_mask():
    m = pyro.sample("m", dist.Normal(0.0, 1.0))
    with poutine.mask(mask=~GAPS.isnan()):
        observe(dist.Normal(m, 1.0), GAPS)


@known("rate", of(dist.Gamma(5.0, 1 + GAPS.nansum())), pyro_is_right=False)
def missing_in_a_masked_event():
    each = dist.Exponential(pyro.sample("rate", dist.Gamma(2.0, 1.0))).expand([5])
    pyro.sample("y", each.mask(~GAPS.isnan()).to_event(1), obs=GAPS)


@known("m", normal_mean(GAPS[::2].log()), pyro_is_right=False)
def imputed():
    m = pyro.sample("m", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 5):
        pyro.sample("y", dist.LogNormal(m, 1.0), obs=GAPS, obs_mask=~GAPS.isnan())


@known("m", normal_mean(Y, 3.0))
def scaled_and_deterministic():
    double = pyro.deterministic("double", 2 * pyro.sample("m", dist.Normal(0.0, 1.0)))
    with poutine.scale(scale=3.0):
        observe(dist.Normal(double / 2, 1.0))


@known("m", normal_mean(Y))
def conditioned():
    with poutine.condition(data={"y": Y}):
        m = pyro.sample("m", dist.Normal(0.0, 1.0))
        with pyro.plate("data", len(Y)):
            pyro.sample("y", dist.Normal(m, 1.0))


@known(lambda s: s["x_decentered"], (0, 1))
def reparameterised():
    with poutine.reparam(config={"x": LocScaleReparam(0.0)}):
        pyro.sample("x", dist.Normal(0.0, pyro.sample("v", dist.Normal(0.0, 3.0)).div(2).exp()))


class Outer(PyroModule):
    def __init__(self):
        super().__init__()
        self.inner = PyroModule[torch.nn.Linear](1, 1, bias=False)
        self.inner.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 1]).to_event(2))

    def forward(self):
        observe(dist.Normal(self.inner(torch.ones(5, 1))[:, 0], 1.0))


ZOO["nested_modules"] = Known(
    Outer(), lambda s: s["inner.weight"][:, 0, 0], *map(float, normal_mean(Y))
)


@known(lambda s: s["small"] * 1e4 + s["large"] / 1e4, (3, 2**0.5))
def unequal_scales():
    pyro.sample("small", dist.Normal(1e-4, 1e-4))
    pyro.sample("large", dist.Normal(2e4, 1e4))


def correlated_log_density(r):
    quadratic = (Y[0] ** 2 - 2 * r * Y[0] * Y[2] + Y[2] ** 2) / (1 - r**2)
    return -((1 - r**2).log() + quadratic + r**2) / 2


@known("r", on_grid(correlated_log_density, -0.9999, 0.9999), pyro_is_right=False)
def failing_cholesky():
    r = pyro.sample("r", dist.Normal(0.0, 1.0))
    covariance = torch.eye(2) + r * (1 - torch.eye(2))
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), covariance), obs=Y[[0, 2]])


@known("m", on_grid(lambda m: -(m**2) / 2 - (1 - m * (1 + (m > 0))) ** 2 / 2, -8, 8))
def branching():
    m = pyro.sample("m", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(2 * m if m > 0 else m, 1.0), obs=torch.tensor(1.0))


@known("m", on_grid(lambda m: -(m**2) / 2 - (1 - m * (1 + (m > 0))) ** 2 / 2, -8, 8), batched=False)
def exporting():
    m = pyro.sample("m", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(2 * m if m.item() > 0 else m, 1.0), obs=torch.tensor(1.0))
