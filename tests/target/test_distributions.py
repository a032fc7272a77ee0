"""Every distribution of torch and Pyro, as prior and likelihood: its potential and back end."""

import inspect
import math
from operator import getitem

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import transforms

from tests.running import model_target, sample, share_tolerance
from tests.target.test_model import assert_equals_pyro

V, EYE = torch.tensor([0.2, 0.3, 0.5]), torch.eye(3)


def normal(s, shape=()):
    return dist.Normal(torch.zeros(shape), s).to_event(len(shape))


def hmm(kind, law):
    return lambda s: kind(
        law(s, (2,)), EYE[:2, :2] / 2, law(s, (2,)), EYE[:2, :2], law(s, (2,)), duration=3
    )


# Each is built from a positive scalar, which may be latent.
LAWS = {
    **{
        name: lambda s, name=name: getattr(dist, name)(s)
        for name in ("Chi2", "Exponential", "HalfCauchy", "HalfNormal", "Poisson", "StudentT")
    },
    **{
        name: lambda s, name=name: getattr(dist, name)(s, s + 1)
        for name in (
            *(
                "Beta",
                "Cauchy",
                "FisherSnedecor",
                "Gamma",
                "GammaPoisson",
                "Gumbel",
                "InverseGamma",
                "Kumaraswamy",
                "Laplace",
            ),
            *(
                "Logistic",
                "LogNormal",
                "Normal",
                "SoftLaplace",
                "VonMises",
                "Weibull",
                "SkewLogistic",
                "LogisticNormal",
            ),
        )
    },
    **{
        name: lambda s, name=name: getattr(dist, name)(logits=s)
        for name in ("Bernoulli", "ContinuousBernoulli", "Geometric")
    },
    **{
        name: lambda s, name=name: getattr(dist, name)(logits=s * V)
        for name in ("Categorical", "OneHotCategorical", "OneHotCategoricalStraightThrough")
    },
    **{
        name: lambda s, name=name: getattr(dist, name)(5, logits=s)
        for name in ("Binomial", "ExtendedBinomial", "NegativeBinomial")
    },
    **{
        name: lambda s, name=name: getattr(dist, name)(s, s + 1, 5)
        for name in ("BetaBinomial", "ExtendedBetaBinomial")
    },
    **{
        name: lambda s, name=name: getattr(dist, name)(s, s, 0.7 * s)
        for name in ("AsymmetricLaplace", "SoftAsymmetricLaplace")
    },
    **{
        name: lambda s, name=name: getattr(dist, name)(s + 1, logits=s)
        for name in ("RelaxedBernoulli", "RelaxedBernoulliStraightThrough")
    },
    **{
        name: lambda s, name=name: getattr(dist, name)(s + 1, logits=s * V)
        for name in ("RelaxedOneHotCategorical", "RelaxedOneHotCategoricalStraightThrough")
    },
    **{name: lambda s, name=name: getattr(dist, name)(3, s + 1) for name in ("LKJ", "LKJCholesky")},
    **{
        name: lambda s, name=name: getattr(dist, name)(V, scale_tril=s * EYE)
        for name in ("MultivariateNormal", "OMTMultivariateNormal")
    },
    "AVFMultivariateNormal": lambda s: dist.AVFMultivariateNormal(V, s * EYE, torch.ones(2, 1, 3)),
    "AffineBeta": lambda s: dist.AffineBeta(s, s + 1, -1.0, 3.0),
    "CoalescentTimes": lambda s: dist.CoalescentTimes(torch.zeros(3), s),
    "CoalescentTimesWithRate": lambda s: dist.CoalescentTimesWithRate(torch.zeros(3), s * V),
    "Dirichlet": lambda s: dist.Dirichlet(s + V),
    "DirichletMultinomial": lambda s: dist.DirichletMultinomial(s * V, total_count=5),
    "DiscreteHMM": lambda s: dist.DiscreteHMM(s * V, s * EYE, dist.Normal(V, s), duration=3),
    "FoldedDistribution": lambda s: dist.FoldedDistribution(dist.Normal(s, 1.0)),
    "GaussianHMM": hmm(dist.GaussianHMM, normal),
    "GeneralizedPareto": lambda s: dist.GeneralizedPareto(0.0, s, 0.3 * s),
    "GroupedNormalNormal": lambda s: dist.GroupedNormalNormal(V[:2], s, V, torch.tensor([0, 1, 1])),
    "Independent": lambda s: normal(s, (3,)),
    "LogNormalNegativeBinomial": lambda s: dist.LogNormalNegativeBinomial(s + 1, s, s / 2),
    "LowRankMultivariateNormal": lambda s: dist.LowRankMultivariateNormal(V, s * V[:, None], s * V),
    "MaskedDistribution": lambda s: normal(s).mask(torch.tensor(True)),
    "MaskedMixture": lambda s: dist.MaskedMixture(
        V > 0.25, normal(s), dist.Cauchy(s, 1.0)
    ).to_event(1),
    "MixtureOfDiagNormals": lambda s: dist.MixtureOfDiagNormals(EYE, s + EYE, V),
    "MixtureOfDiagNormalsSharedCovariance": lambda s: dist.MixtureOfDiagNormalsSharedCovariance(
        EYE, s * V, V
    ),
    "MixtureSameFamily": lambda s: dist.MixtureSameFamily(
        dist.Categorical(V), dist.Gamma(s + V, 1.0)
    ),
    "Multinomial": lambda s: dist.Multinomial(5, logits=s * V),
    "MultivariateStudentT": lambda s: dist.MultivariateStudentT(s + 2, s * V, s * EYE),
    "NanMaskedMultivariateNormal": lambda s: dist.NanMaskedMultivariateNormal(V, s * EYE),
    "NanMaskedNormal": lambda s: dist.NanMaskedNormal(V, s).to_event(1),
    "OneOneMatching": lambda s: dist.OneOneMatching(s * EYE),
    "OneTwoMatching": lambda s: dist.OneTwoMatching(s * torch.eye(4)[:, :2]),
    "OrderedLogistic": lambda s: dist.OrderedLogistic(s, s * V),
    "Pareto": lambda s: dist.Pareto(1.0, s + 1),
    "ProjectedNormal": lambda s: dist.ProjectedNormal(s * V),
    "SineBivariateVonMises": lambda s: dist.SineBivariateVonMises(0.0, 0.0, s + 1, 2.0, 0.1),
    "SineSkewed": lambda s: dist.SineSkewed(dist.VonMises(V, s).to_event(1), V / 2),
    "SpanningTree": lambda s: dist.SpanningTree(s * V),
    **{
        name: lambda s, name=name: getattr(dist, name)(1.2 + s.tanh() / 2, s.tanh() / 2, s, s)
        for name in ("Stable", "StableWithLogProb")
    },
    "TransformedDistribution": lambda s: dist.TransformedDistribution(
        normal(s), [transforms.SigmoidTransform()]
    ),
    "TruncatedPolyaGamma": lambda s: dist.TruncatedPolyaGamma(TWO),
    "Uniform": lambda s: dist.Uniform(-3 * s, 3 * s),
    "Wishart": lambda s: dist.Wishart(s + 3, s * EYE),
    "ZeroInflatedDistribution": lambda s: dist.ZeroInflatedDistribution(
        dist.Poisson(s), gate=s.sigmoid()
    ),
    "ZeroInflatedNegativeBinomial": lambda s: dist.ZeroInflatedNegativeBinomial(
        s, logits=s / 5, gate=s.sigmoid()
    ),
    "ZeroInflatedPoisson": lambda s: dist.ZeroInflatedPoisson(s, gate=s.sigmoid()),
    "GaussianMRF": lambda s: dist.GaussianMRF(
        *(dist.MultivariateNormal(V[:n], s * EYE[:n, :n]) for n in (1, 2, 2))
    ),
    "GammaGaussianHMM": lambda s: dist.GammaGaussianHMM(
        dist.Gamma(s, 1.0),
        *hmm(lambda *a, **_: a, lambda s, _: dist.MultivariateNormal(V[:2], EYE[:2, :2]))(s),
    ),
    "IndependentHMM": lambda s: dist.IndependentHMM(
        dist.GaussianHMM(
            normal(s, (1,)), EYE[:1, :1], normal(s, (1,)), EYE[:1, :1], normal(s, (1,)), duration=3
        ).expand([2])
    ),
    "VonMises3D": lambda s: dist.VonMises3D(s * V),
    "InverseWishart": lambda s: dist.InverseWishart(s + 3, s * EYE),
}
TWO = torch.tensor(2.0)
# These cannot draw, or a draw may be outside a latent support, so they are given a value.
VALUES = {
    "Uniform": V[0],
    "GaussianMRF": V[:, None],
    "GammaGaussianHMM": EYE[:, :2],
    "VonMises3D": EYE[0],
    "GroupedNormalNormal": V,
    "LogNormalNegativeBinomial": TWO,
    "CoalescentTimesWithRate": torch.tensor([-2.0, -1.0]),
}
# No density or gradient of their own, or parts of others.
WITHOUT = {
    *(
        "ConditionalDistribution",
        "ConditionalTransformedDistribution",
        "Delta",
        "Distribution",
        "Empirical",
        "ExpandedDistribution",
        "ExponentialFamily",
        "GaussianScaleMixture",
    ),
    *(
        "ImproperUniform",
        "LinearHMM",
        "LKJCorrCholesky",
        "Rejector",
        "TorchDistribution",
        "Unit",
    ),
}
NAMES = sorted(name for name in LAWS if hasattr(dist, name))


# What computes each one, as a likelihood and as a prior, if it is not machine code throughout.
PARTLY = "partly machine code"
SLOWER = {
    # The backward pass of `min` writes at a latent index.
    "MixtureOfDiagNormals": (PARTLY, PARTLY),
    "MixtureOfDiagNormalsSharedCovariance": (PARTLY, PARTLY),
    # The length of its Bessel series is a latent integer.
    "SineBivariateVonMises": (PARTLY, PARTLY),
    # Only a latent value needs a remainder.
    "SineSkewed": ("machine code", PARTLY),
    # It has a few steps in float64 among many in float32.
    "SoftAsymmetricLaplace": (PARTLY, PARTLY),
}


def test_none_is_left_out():
    classes = {
        name
        for module in (dist, torch.distributions)
        for name in module.__all__
        if inspect.isclass(kind := getattr(module, name)) and hasattr(kind, "log_prob")
    }
    assert classes - set(LAWS) - WITHOUT == set()


def back_end(target):
    """Return what computes the gradient, and tell whole machine code from a part."""
    program = target.gradient.rows.running
    if target.backend != "machine code":
        return target.backend
    in_torch = [s for s in program.steps[1:] if not (s.is_machine_code or s.function is getitem)]
    return PARTLY if in_torch else "machine code"


def pyros_points(model, generator):
    """Return the target and some points, or None where NUTS cannot take the model either."""
    try:
        pyro.infer.mcmc.util.initialize_model(model, max_plate_nesting=1)
    except Exception:
        return None
    target = model_target(model)
    return target, target.draw_start(3, generator).clamp(-1.5, 1.5)


@pytest.mark.parametrize("name", NAMES)
def test_it_is_pyros_and_keeps_its_back_end_wherever_nuts_takes_it(name, generator):
    law, compared = LAWS[name], 0
    value = VALUES[name] if name in VALUES else law(TWO / 2).sample()

    def likelihood(rows):
        s = pyro.sample("s", dist.LogNormal(0.0, 0.3))
        if not rows:
            return pyro.sample("y", law(s), obs=value)
        with pyro.plate("rows", rows):
            return pyro.sample("y", law(s), obs=value.expand(rows, *value.shape))

    def prior():
        pyro.sample("x", law(pyro.sample("s", dist.LogNormal(0.0, 0.3))))

    as_likelihood, as_prior = SLOWER.get(name, ("machine code", "machine code"))
    for model in (lambda: likelihood(0), lambda: likelihood(4), prior):
        if (found := pyros_points(model, generator)) is None:
            continue
        assert back_end(found[0]) == (as_prior if model is prior else as_likelihood)
        # Pyro puts a von Mises prior on the whole line, and holds a latent support fixed.
        if not (model is prior and name in ("VonMises", "Uniform")):
            assert_equals_pyro(found[0], model, found[1], tolerance=1e-3)
            compared += 1
    assert compared


@pytest.mark.parametrize(
    "components",
    [
        lambda: dist.Pareto(torch.tensor([1.0, 3.0]), 2.0),
        lambda: dist.TransformedDistribution(
            dist.Exponential(torch.ones(2)),
            transforms.AffineTransform(torch.tensor([1.0, 3.0]), 1.0),
        ),
        lambda: dist.Uniform(torch.tensor([1.0, 3.0]), 5.0),
    ],
)
def test_a_mixtures_value_need_lie_in_only_one_components_support(components):
    def model():
        share = pyro.sample("share", dist.Uniform(0.0, 1.0))
        law = dist.MixtureSameFamily(
            dist.Categorical(torch.stack([share, 1 - share])), components()
        )
        pyro.sample("y", law, obs=TWO)  # which only the first can give, so share is Beta(2, 1)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), components()))

    _, samples = sample(model)
    assert abs((samples["share"] < 0.5).double().mean() - 0.25) < share_tolerance(0.25, 2560)
    low = float(components().cdf(torch.tensor(3.0))[0]) / 2
    assert abs((samples["x"] < 3).double().mean() - low) < share_tolerance(low, 2560)


def test_a_prior_may_subclass_pyros_own_distribution():
    class Halved(dist.Distribution):
        support = dist.constraints.positive

        def sample(self):
            return torch.randn(2).abs()

        def log_prob(self, x):
            return -x.square() / 2 + math.log(2 / math.pi) / 2

    kernel, samples = sample(lambda: pyro.sample("x", Halved()))
    assert abs((samples["x"][:, 1] > 1).double().mean() - 0.3173) < share_tolerance(0.32, 2560)
    assert kernel.report().log_evidence == pytest.approx(0, abs=0.05)
