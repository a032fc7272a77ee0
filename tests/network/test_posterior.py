"""Networks through the public kernel, against what is known of their posteriors."""

import pyro
import pytest
import torch
from pyro.infer import MCMC
from torch import nn
from torch.distributions import Normal

from torch_bdl import BayesianNetwork, BirthDeathLangevin
from torch_bdl.network.chains import descent, exact

# These runs are too short for the report's liking.
pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


def run(model, x, y, draws, warmup, **options):
    kernel = BirthDeathLangevin(model, **options)
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True)
    mcmc.run(x, y)
    return mcmc.get_samples(), kernel.report()


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(descent, "STEPS", 400)
    monkeypatch.setattr(exact, "MAX_STEPS", 32)


def linear_errors(weights, rows, draws, batch_size=None, temperature=1.0, **options):
    """Return the errors in the mean and the sd of the noiseless prediction, over that sd."""
    x, x_test = torch.randn(rows, weights), torch.randn(50, weights)
    y = x @ torch.randn(weights) + 0.5 * torch.randn(rows)
    covariance = (x.T @ x / 0.25 + torch.eye(weights)).inverse()
    mean, sd = x_test @ covariance @ x.T @ y / 0.25, (x_test @ covariance * x_test).sum(1).sqrt()
    sd *= temperature**0.5
    module = nn.Linear(weights, 1, bias=False)
    model = BayesianNetwork(module, lambda out: Normal(out, 0.5), 1.0, batch_size, temperature)
    samples, report = run(model, x, y, draws, 80 if not options else 20, **options)
    outputs = samples["weight"][:, 0] @ x_test.T
    return (outputs.mean(0) - mean) / sd, outputs.std(0) / sd - 1, str(report)


def test_a_linear_layer_of_300_weights_matches_the_closed_form():
    shift, stretch, report = linear_errors(300, 900, 1000)
    # Monte Carlo error alone gives 0.05 and 0.035 at an ESS of 400.
    assert shift.square().mean().sqrt() < 0.075
    assert stretch.square().mean().sqrt() < 0.05
    assert "Birth-death is skipped" in report
    assert "approximate" not in report


def test_minibatches_come_near_the_closed_form_and_are_called_approximate(brief):
    shift, stretch, report = linear_errors(30, 400, 240, batch_size=100)
    # Monte Carlo error alone gives 0.08 in the first at an ESS of 160, and 0.015 in the second.
    assert shift.square().mean().sqrt() < 0.15
    assert -0.03 < stretch.mean() < 0.1
    assert "approximate" in report


@pytest.mark.parametrize(
    ("dynamics", "batch_size", "temperature"),
    [("mclmc", None, 1.0), ("mclmc", None, 0.2), ("sghmc", 100, 1.0)],
)
def test_the_dynamics_for_networks_tune_themselves_to_the_closed_form(
    dynamics, batch_size, temperature
):
    shift, stretch, report = linear_errors(30, 400, 400, batch_size, temperature, dynamics=dynamics)
    # Monte Carlo error alone gives 0.06 in the first at an ESS of 300, and 0.008 in the second.
    assert shift.square().mean().sqrt() < 0.12
    assert -0.06 < stretch.mean() < (0.1 if batch_size else 0.06)
    assert "approximate" in report


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x, y: pyro.sample("x", pyro.distributions.Normal(0.0, 1.0)), "BayesianNetwork"),
        (BayesianNetwork(nn.Linear(2, 1), batch_size=2), "sghmc"),
    ],
)
def test_microcanonical_dynamics_are_refused_where_they_cannot_run(model, message):
    with pytest.raises(ValueError, match=message):
        run(model, torch.randn(5, 2), torch.randn(5), 8, 1, dynamics="mclmc")


@pytest.mark.parametrize("units", [1, 2])
def test_the_mirror_images_of_a_tiny_network_weigh_the_same(units):
    x = torch.linspace(-3, 3, 60).unsqueeze(1)
    y = 1.2 * (2 * x + 2.5).tanh() - (units - 1) * 0.9 * (1.5 * x - 2).tanh()
    model = BayesianNetwork(nn.Sequential(nn.Linear(1, units), nn.Tanh(), nn.Linear(units, 1)))
    samples, _ = run(model, x, y + 0.1 * torch.randn_like(y), 4096, 500)
    slopes = samples["0.weight"][..., 0]
    order = (samples["0.bias"] / slopes).argmin(1)
    images = order * 2**units + ((slopes > 0) * 2 ** torch.arange(units)).sum(1)
    count = units * 2**units
    error = (1 / count * (1 - 1 / count) / 800) ** 0.5  # at an ESS of 800
    assert (images.bincount(minlength=count) / 4096 - 1 / count).abs().max() < 4 * error


def test_a_network_with_more_weights_than_rows_does_not_fit_the_noise(brief):
    x = torch.randn(1200, 4)
    y = x[:, 0].sin() + 0.5 * torch.randn(1200)
    module = nn.Sequential(
        nn.Linear(4, 24), nn.ReLU(), nn.Linear(24, 24), nn.ReLU(), nn.Linear(24, 1)
    )
    model = BayesianNetwork(module)
    samples, _ = run(model, x[:200], y[:200], 80, 30)
    predictive = model.predict(samples, x[200:])
    assert float(samples["noise_scale"].mean()) == pytest.approx(0.5, abs=0.12)
    assert 0.82 < ((predictive.cdf(y[200:]) - 0.5).abs() < 0.45).float().mean() < 0.96


@pytest.mark.parametrize("batch_size", [None, 10])
def test_a_run_resumed_from_its_state_makes_the_same_draws(batch_size, brief, monkeypatch):
    monkeypatch.setattr(descent, "STEPS", 20)
    model = BayesianNetwork(nn.Linear(20, 1), batch_size=batch_size)
    x, y, states = torch.randn(30, 20), torch.randn(30), []
    kernel = BirthDeathLangevin(model)
    whole = MCMC(
        kernel, 16, 12, hook_fn=lambda *_: states.append(kernel.state_dict()), disable_progbar=True
    )
    whole.run(x, y)
    for state in (states[0], states[6]):
        resumed = BirthDeathLangevin(model)
        resumed.load_state_dict(state)
        rest = MCMC(resumed, 16, 12, disable_progbar=True)
        rest.run(x, y)
        torch.testing.assert_close(rest.get_samples(), whole.get_samples(), rtol=0, atol=0)
