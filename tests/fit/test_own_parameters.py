"""Named likelihoods with parameters, and functions that hold their own."""

import copy
import pickle
from functools import partial

import pytest
import torch
from pyro import poutine
from torch import nn
from torch.distributions import (
    AffineTransform,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
    TransformedDistribution,
)

from torch_bdl import BayesianNetwork, SamplingWarning, fit_network, load_posterior
from torch_bdl.network.likelihoods import Custom
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.target import TargetOptions

OPTIONS = {"effort": 0.1, "num_particles": 4, "disable_progbar": True}
pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")
GLOBAL_SCALE = torch.tensor(2.0, requires_grad=True)


class HeavyTails(nn.Module):
    def __init__(self, log_scale=-2.0):
        super().__init__()
        self.log_scale = nn.Parameter(torch.tensor(log_scale))

    def forward(self, outputs):
        return StudentT(4.0, outputs[:, 0], self.log_scale.exp())


class WithItsNoise(nn.Linear):
    def __init__(self):
        super().__init__(1, 1)
        self.sd = nn.Parameter(torch.tensor(5.0))

    def likelihood(self, outputs):
        return Normal(outputs[:, 0], self.sd)


def interpreted(function):
    probe = OutputProbe.of(lambda _, x: x, {}, torch.randn(8, 2))
    return Custom(function).interpret(probe, torch.randn(8, 2), None, None)


def functions():
    """Return functions whose density depends on these parameters, with their names."""
    scale, shift = nn.Parameter(torch.ones(2)), nn.Parameter(torch.zeros(1, 2))
    factor, head = nn.Parameter(torch.eye(2)), nn.Linear(2, 2)
    stretch = AffineTransform(0.0, scale)
    return [
        (HeavyTails(), {"log_scale"}),
        (WithItsNoise().likelihood, {"sd"}),
        (lambda o: Normal(o + shift, scale), {"scale", "shift"}),
        (partial(Normal, scale=scale), {"scale"}),
        (lambda o: Normal(o, GLOBAL_SCALE), {"GLOBAL_SCALE"}),
        (lambda o: Normal(o, head(o).exp()), {"head.weight", "head.bias"}),
        (lambda o: MultivariateNormal(o, scale_tril=factor, validate_args=False), {"factor"}),
        (lambda o: TransformedDistribution(Normal(o, 1.0), [stretch]), {"stretch.scale"}),
    ]


@pytest.mark.parametrize("case", range(8))
def test_every_parameter_is_reached_and_the_function_is_unchanged(case):
    function, names = functions()[case]
    outputs, meaning = torch.randn(5, 2), interpreted(function)
    assert not meaning.warnings
    y = function(outputs).sample()
    before = function(outputs).log_prob(y)
    for likelihood in (meaning.likelihood, copy.deepcopy(meaning.likelihood)):
        assert set(likelihood.starts) == names
        noise = likelihood.unit_noise(outputs).requires_grad_()
        score = likelihood.log_likelihood(outputs, noise, y)
        torch.testing.assert_close(score, before.sum())
        assert torch.autograd.grad(score, noise)[0].count_nonzero() >= min(3, len(noise))
        assert likelihood.log_likelihood(outputs, 1.5 * noise, y) != score
    assert torch.equal(function(outputs).log_prob(y), before)


def test_a_parameter_that_cannot_be_reached_is_reported():
    log_scale = nn.Parameter(torch.zeros(()))
    computed_before = log_scale.exp()
    for function in (
        lambda o: Normal(o, computed_before),
        lambda o: Normal(o, 1 + log_scale.item()),
        lambda o: Normal(o, log_scale.detach().exp()),
    ):
        meaning = interpreted(function)
        assert "cannot be reached" in meaning.warnings[0]
        assert meaning.likelihood.noise_shape(torch.zeros(2, 2)) is None
    assert not interpreted(HeavyTails().requires_grad_(False)).warnings


def test_a_functions_scale_is_fitted_and_survives_saving(tmp_path):
    x = torch.randn(600, 1)
    y = StudentT(4.0, 2 * x[:, 0], 1.0).sample()
    function = HeavyTails()
    posterior = fit_network(nn.Linear(1, 1), (x, y), function, **OPTIONS)
    assert function.log_scale == -2
    assert function.log_scale.grad is None
    # Its posterior sd is 0.04.
    assert posterior.samples["likelihood.log_scale"].mean().abs() < 0.2
    posterior.save(tmp_path / "fit.pt")
    loaded = load_posterior(tmp_path / "fit.pt", nn.Linear(1, 1), HeavyTails(3.0))
    for other in (loaded, pickle.loads(pickle.dumps(posterior))):
        assert torch.equal(other.predict(x).log_prob(y), posterior.predict(x).log_prob(y))
    with pytest.raises(ValueError, match="log_scale"):
        load_posterior(tmp_path / "fit.pt", nn.Linear(1, 1), lambda o: Normal(o[:, 0], 1.0))


def test_a_parameter_in_the_module_has_its_draws_under_its_own_name():
    x = torch.randn(400, 1)
    module = WithItsNoise()
    data = x, x[:, 0] + 0.05 * torch.randn(400)
    posterior = fit_network(module, data, module.likelihood, **OPTIONS | {"effort": 0.2})
    assert posterior.samples["sd"].median() == pytest.approx(0.05, rel=0.25)
    assert module.sd == 5


def test_a_bayesian_network_says_that_it_keeps_them_fixed():
    with pytest.warns(UserWarning, match="log_scale"):
        BayesianNetwork(nn.Linear(1, 1), HeavyTails())._target(
            TargetOptions(), torch.randn(9, 1), torch.randn(9)
        )


TRUTHS = {
    "student_t": lambda x: StudentT(3.0, 500 + 20 * x, 4.0),
    "poisson": lambda x: Poisson((1 + 0.5 * x).exp()),
    "negative_binomial": lambda x: NegativeBinomial(2.0, logits=7 + 0.5 * x),
}


@pytest.mark.parametrize("name", TRUTHS)
def test_a_named_likelihood_recovers_the_truth(name, tmp_path):
    x = torch.randn(2000, 1)
    truth = TRUTHS[name](x[:, 0])
    y = truth.sample()
    posterior = fit_network(nn.Linear(1, 1), (x[:800], y[:800]), name, **OPTIONS)
    predictive = posterior.predict(x)
    assert (truth.log_prob(y) - predictive.log_prob(y)).mean() < 0.03
    assert posterior.report().held_out["coverage"] > 0.8
    torch.testing.assert_close(posterior.uncertainty(x).total, predictive.variance)
    low, high = predictive.icdf(torch.tensor([[0.05], [0.95]]))
    for draws in (predictive.sample((10,)), posterior.sample(x, 10)):
        assert ((low < draws) & (draws < high)).float().mean() < 0.92
        assert ((low <= draws) & (draws <= high)).float().mean() > 0.88
    posterior.save(tmp_path / "fit.pt")
    loaded = load_posterior(tmp_path / "fit.pt", nn.Linear(1, 1))
    assert torch.equal(loaded.predict(x).log_prob(y), predictive.log_prob(y))


def test_calibration_widens_a_poisson_and_a_softplus_gives_the_mean():
    x = torch.randn(800, 1)
    means = nn.functional.softplus(2 * x[:, 0]) + 1e-3
    y = NegativeBinomial(means / 2, probs=2 / 3).sample()  # The variance is 3 times the mean.
    module = nn.Sequential(nn.Linear(1, 1), nn.Softplus())
    posterior = fit_network(module, (x, y), "poisson", **OPTIONS)
    predictive = posterior.predict(x)
    assert (predictive.mean - means).abs().mean() < 0.4
    assert (predictive.variance / predictive.mean).median() > 1.5
    assert "negative_binomial" in str(posterior.report())


@pytest.mark.parametrize("name", TRUTHS)
def test_the_potential_is_that_of_the_pyro_model(name):
    x, y = torch.randn(9, 3), torch.randint(5, (9, 2)).float()
    model = BayesianNetwork(nn.Linear(3, 2), name)
    target = model._target(TargetOptions(), x, y)
    position = 0.5 * torch.randn(1, target.dim)
    values = {site: value[0] for site, value in target.constrain(position).items()}
    joint = poutine.trace(poutine.condition(model, values)).get_trace(x, y).log_prob_sum()
    jacobian = values["noise_scale"].log().sum() if "noise_scale" in values else 0.0
    torch.testing.assert_close(target(position)[0][0], -joint - jacobian)
    assert model(x).shape == y.shape


def test_a_fit_warns_of_what_it_cannot_reach():
    scale, x = nn.Parameter(torch.ones(())), torch.randn(40, 1)
    with pytest.warns(SamplingWarning, match="scale of shape"):
        fit_network(nn.Linear(1, 1), (x, x), lambda o: Normal(o, scale.item()), effort=0.01)
