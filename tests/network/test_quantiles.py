"""`cdf` and `icdf` of a mixture, for families with and without a formula."""

import math

import pyro.distributions as dist
import pytest
import torch
from torch import distributions as families

from torch_bdl.network import scalars
from torch_bdl.network.likelihoods import Custom
from torch_bdl.network.mixture import Mixture
from torch_bdl.network.quantiles import formulas


class Logistic(dist.TorchDistribution):
    """A user's own distribution, with nothing but a density."""

    arg_constraints = {}  # noqa: RUF012
    support = families.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape)

    def expand(self, batch_shape):
        return Logistic(self.loc.expand(batch_shape))

    def log_prob(self, value):
        standard = value - self.loc
        return -standard - 2 * torch.nn.functional.softplus(-standard)

    def sample(self, sample_shape=()):
        raise NotImplementedError


def two_students(outputs):
    means = torch.stack([outputs - 5, outputs + 5], -1)
    choice = families.Categorical(logits=torch.zeros_like(means))
    return families.MixtureSameFamily(choice, families.StudentT(3.0, means, 0.5))


CONTINUOUS = {
    "student": lambda o: families.StudentT(2.5, 100 + o, 0.3),
    "student with no mean": lambda o: dist.StudentT(0.8, o, 1.0),
    "cauchy": lambda o: families.Cauchy(o, 0.1),
    "laplace": lambda o: families.Laplace(10 * o, 0.1),
    "gamma": lambda o: families.Gamma(0.5, o.exp()),
    "beta": lambda o: families.Beta(o.exp(), 2.0),
    "log-normal": lambda o: families.LogNormal(o, 1.0),
    "half-normal": lambda o: families.HalfNormal(o.exp()),
    "uniform": lambda o: families.Uniform(o, o + 1),
    "pareto": lambda o: families.Pareto(o.exp(), 2.0),
    "weibull": lambda o: families.Weibull(o.exp(), 1.5),
    "gumbel": lambda o: families.Gumbel(o, 1.0),
    "inverse gamma": lambda o: dist.InverseGamma(3.0, o.exp()),
    "shifted log-normal": lambda o: families.TransformedDistribution(
        families.LogNormal(o, 2.0), families.AffineTransform(5.0, 2.0)
    ),
    "mirrored gamma": lambda o: families.TransformedDistribution(
        families.Gamma(0.8, o.exp()), families.AffineTransform(o, -1.0)
    ),
    "kumaraswamy": lambda o: families.Kumaraswamy(o.exp(), 2.0),
    "mixture": two_students,
    "fisher": lambda o: families.FisherSnedecor(3 + o.exp(), 6.0),
    "von mises": lambda o: families.VonMises(o, 2.0),
    "asymmetric laplace": lambda o: dist.AsymmetricLaplace(1000 + o, 0.5, 2.0),
    "folded": lambda o: dist.FoldedDistribution(dist.Normal(o, 1.0)),
}
DISCRETE = {
    "poisson": lambda o: families.Poisson(3 * o.exp()),
    "large poisson": lambda o: dist.Poisson(5000 * o.exp()),
    "negative binomial": lambda o: families.NegativeBinomial(2.5, logits=o + 2),
    "binomial": lambda o: dist.Binomial(12, logits=o),
    "geometric": lambda o: families.Geometric(logits=o - 2),
    "bernoulli": lambda o: families.Bernoulli(logits=o),
    "ordinal": lambda o: dist.OrderedLogistic(o, torch.tensor([-1.0, 0.0, 1.0])),
    "zero-inflated": lambda o: dist.ZeroInflatedPoisson(30 * o.exp(), gate=torch.tensor(0.3)),
    "beta-binomial": lambda o: dist.BetaBinomial(o.exp(), 2.0, 40),
    "count": lambda o: scalars.Count(20 * o.exp(), torch.tensor(0.4)),
}
LEVELS = torch.tensor([[0.05], [0.5], [0.95]])
SAMPLES = 20_000
# Five standard errors of a share of the samples, and the error of a table.
TOLERANCE = 5 * 0.5 / math.sqrt(SAMPLES) + 1e-3


def mixture_of(function, outputs):
    return Mixture(list(Custom(function).components(outputs, None)).__iter__, len(outputs))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_quantiles_match_samples(name):
    mixture = mixture_of(CONTINUOUS[name], 0.5 * torch.randn(3, 4))
    quantiles, samples = mixture.icdf(LEVELS), mixture.sample((SAMPLES, 1))
    assert ((samples <= quantiles).float().mean(0) - LEVELS).abs().max() < TOLERANCE
    torch.testing.assert_close(mixture.cdf(quantiles), LEVELS.expand(3, 4), atol=1e-3, rtol=0)
    assert mixture.cdf(-1e30).max() < 1e-3
    assert mixture.cdf(1e30).min() > 1 - 1e-3


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_quantile_is_the_least_count_that_reaches_the_level(name):
    mixture = mixture_of(DISCRETE[name], 0.5 * torch.randn(3, 4))
    quantiles, samples = mixture.icdf(LEVELS), mixture.sample((SAMPLES, 1))
    assert torch.equal(quantiles, quantiles.round())
    assert (mixture.cdf(quantiles) >= LEVELS).all()
    assert (mixture.cdf(quantiles - 1) < LEVELS).all()
    assert torch.equal(mixture.cdf(quantiles + 0.5), mixture.cdf(quantiles))
    shares = (samples <= quantiles).float().mean(0)
    assert (shares - mixture.cdf(quantiles)).abs().max() < TOLERANCE
    assert (mixture.icdf(0.0) == 0).all()


def test_a_density_alone_is_enough():
    centres = torch.tensor([[-30.0, 0.0, 3.0, 200.0]])
    quantiles = mixture_of(Logistic, centres).icdf(LEVELS)
    torch.testing.assert_close(quantiles, centres + LEVELS.logit(), atol=0.02, rtol=0)


def test_students_formula_is_exact_in_the_tails():
    t = torch.tensor([-1e4, -3.0, 0.0, 0.2, 50.0], dtype=torch.float64)
    two = families.StudentT(t.new_tensor(2.0))
    torch.testing.assert_close(formulas.cdf(two, t), 0.5 + t / (2 * (2 + t * t).sqrt()))
    nearly_normal = formulas.cdf(families.StudentT(t.new_tensor(1e6)), t)
    torch.testing.assert_close(nearly_normal, torch.special.ndtr(t), atol=1e-6, rtol=0)


@pytest.mark.parametrize("function", [CONTINUOUS["student"], Logistic])
def test_a_quantile_has_a_gradient(function):
    shift = torch.zeros(4, requires_grad=True)
    mixture_of(function, 0.5 * torch.randn(3, 4) + shift).icdf(0.9).sum().backward()
    torch.testing.assert_close(shift.grad, torch.ones(4), atol=0.1, rtol=0)


def test_a_joint_normal_has_marginal_quantiles_and_other_vectors_are_refused():
    outputs = torch.zeros(1, 3, 2)
    joint = mixture_of(lambda o: families.MultivariateNormal(o, 4 * torch.eye(2)), outputs)
    torch.testing.assert_close(joint.icdf(0.975), torch.full((3, 2), 3.92), atol=1e-3, rtol=0)
    with pytest.raises(TypeError, match="Dirichlet"):
        mixture_of(lambda o: families.Dirichlet(o.exp()), outputs).cdf(outputs[0])
    with pytest.raises(ValueError, match="probabilities"):
        joint.icdf(95)
