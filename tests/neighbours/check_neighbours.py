"""The real libraries that people use with Pyro's NUTS. `make neighbours` runs these."""

import math

import arviz
import botorch.fit
import gpytorch
import pyro
import pyro.distributions as dist
import pyro.infer.mcmc
import pytest
import torch
import transformers
from botorch.acquisition import qLogExpectedImprovement
from botorch.models.ensemble import EnsembleModel
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.optim import optimize_acqf
from pyro.contrib.forecast import ForecastingModel, HMCForecaster, forecaster
from sbi.inference.posteriors import MCMCPosterior
from torch.utils.data import DataLoader
from torchdiffeq import odeint

from tests.export.test_export import test_arviz_summarises_plots_and_compares as workflow
from tests.running import SIGMAS, model_target, sample, share_tolerance
from tests.target.test_model import assert_equals_pyro
from tests.test_nuts_keywords import test_arviz_gets_the_data_and_a_log_likelihood_for_loo as loo
from torch_bdl import BirthDeathLangevin, fit_network

batched = pytest.mark.filterwarnings("error:The model cannot be batched")


def assert_on_grid(draws, model, name, grid):
    logs = [
        pyro.poutine.trace(pyro.condition(model, {name: x})).get_trace().log_prob_sum()
        for x in grid
    ]
    weights = torch.stack(logs).detach().softmax(0).to(draws)
    grid = grid.reshape(-1).to(draws)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()
    assert abs(draws.mean() - mean) < SIGMAS * sd * math.sqrt(2 / len(draws))


def test_arviz_1():
    assert arviz.__version__.startswith("1.")
    loo()
    workflow()


@batched
def test_gpytorch(generator):
    x = torch.linspace(0, 1, 12)
    y = (6 * x).sin() + 0.1 * torch.randn(12)

    class Process(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.mean = gpytorch.means.ConstantMean()
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    process, priors = Process(), gpytorch.priors
    process.kernel.base_kernel.register_prior(
        "length", priors.UniformPrior(0.01, 0.9), "lengthscale"
    )

    def model():
        with gpytorch.settings.fast_computations(False, False, False):
            drawn = process.pyro_sample_from_prior()
            pyro.sample("y", drawn.likelihood(drawn(x)), obs=y)

    ((name, draws),) = sample(model)[1].items()
    assert_on_grid(draws, model, name, torch.linspace(0.012, 0.898, 200).view(-1, 1, 1))

    process.mean.register_prior("level", priors.NormalPrior(0.0, 1.0), "constant")
    process.kernel.register_prior("height", priors.UniformPrior(0.5, 2.0), "outputscale")
    process.likelihood.register_prior("noise_prior", priors.UniformPrior(0.01, 0.3), "noise")
    target = model_target(model)
    assert_equals_pyro(target, model, target.draw_start(8, generator), tolerance=1e-3)


@batched
def test_botorch(monkeypatch):
    monkeypatch.setattr(botorch.fit, "NUTS", BirthDeathLangevin)
    x = torch.rand(20, 4, dtype=torch.float64)
    y = (6 * x[:, :1]).sin()
    model = SaasFullyBayesianSingleTaskGP(x, y + 0.05 * torch.randn_like(y))
    botorch.fit.fit_fully_bayesian_model_nuts(model, warmup_steps=128, disable_progbar=True)
    assert model.median_lengthscale.argmin() == 0
    assert (model.posterior(x).mixture_mean - y).abs().max() < 0.3


def test_a_networks_posterior_drives_a_botorch_acquisition_function():
    x = torch.cat([torch.linspace(-2, 0, 40), torch.linspace(1, 2, 20)]).double().unsqueeze(1)
    y = -((x - 0.5) ** 2) + 0.05 * torch.randn_like(x)
    module = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    posterior = fit_network(module.double(), (x, y), effort=0.2, disable_progbar=True)

    class Surrogate(EnsembleModel):
        _num_outputs = 1

        def forward(self, X):  # from (..., q, inputs) to (..., draws, q, 1)
            return posterior.outputs(X.flatten(0, -2)).unflatten(1, X.shape[:-1]).movedim(0, -3)

    improvement = qLogExpectedImprovement(Surrogate(), y.max())
    bounds = x.new_tensor([[-2.0], [2.0]])
    batch, _ = optimize_acqf(improvement, bounds, q=2, num_restarts=4, raw_samples=32)
    assert (batch - 0.5).abs().min() < 0.25
    (gradient,) = torch.autograd.grad(improvement(at := x[38:40].requires_grad_()), at)
    assert gradient.max() > 0


def test_sbi(monkeypatch):
    monkeypatch.setattr(pyro.infer.mcmc, "NUTS", BirthDeathLangevin)
    prior = torch.distributions.MultivariateNormal(torch.ones(1), 9 * torch.eye(1))

    def log_density(theta, x_o):
        return prior.log_prob(theta) + dist.Normal(theta**2, 0.5).log_prob(x_o).sum(-1)

    posterior = MCMCPosterior(
        log_density, prior, method="nuts_pyro", num_chains=1, thin=1, warmup_steps=500
    )
    draws = posterior.sample((2560,), x=torch.tensor([[9.0]]), show_progress_bars=False)
    assert abs((draws > 0).double().mean() - 0.66) < share_tolerance(0.66, 2560)


def test_pyros_forecaster(monkeypatch):
    monkeypatch.setattr(forecaster, "NUTS", BirthDeathLangevin)

    class Trend(ForecastingModel):
        def model(self, zero_data, covariates):
            slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
            self.predict(dist.Normal(0.0, 0.1), slope.unsqueeze(-1) * covariates)

    times = torch.arange(12.0).unsqueeze(1)
    fitted = HMCForecaster(Trend(), 2 * times[:10], times[:10], num_warmup=200, num_samples=256)
    assert fitted(2 * times[:10], times, 100).mean(0).flatten() == pytest.approx([20, 22], abs=0.1)


TIMES = torch.linspace(0, 2, 5)


def decay(method):
    def model():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 0.5))
        path = odeint(
            lambda t, z: -rate * z, torch.ones(()), TIMES, method=method, rtol=1e-3, atol=1e-4
        )
        pyro.sample("y", dist.Normal(path, 0.1).to_event(1), obs=(-TIMES).exp())

    return model


@pytest.mark.parametrize("method", [pytest.param("rk4", marks=batched), "dopri5"])
def test_torchdiffeq(method):
    draws = sample(decay(method), 256, 30, num_particles=16)[1]["rate"]
    assert_on_grid(draws, decay("rk4"), "rate", torch.linspace(0.3, 2.5, 200))


def test_a_head_on_distilbert():
    name = "distilbert/distilbert-base-uncased"
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    module = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    module.requires_grad_(False).classifier.requires_grad_(True)
    words = [
        ("awful", "dull", "bad", "poor", "boring"),
        ("great", "lovely", "good", "superb", "fun"),
    ]
    things = "film", "new book", "meal", "long walk", "game", "song", "hotel room", "play"
    rows = [
        tokenizer(f"The {thing} was {word}.") | {"labels": k}
        for thing in things
        for k in (0, 1)
        for word in words[k]
    ]
    train, test = (
        DataLoader(part, 16, collate_fn=transformers.DataCollatorWithPadding(tokenizer))
        for part in (rows[:60], rows[60:])
    )
    posterior = fit_network(module, train, "categorical", effort=0.2, disable_progbar=True)
    assert "frozen part ran once" in str(posterior.report())
    assert (
        posterior.predict(test).mode == torch.tensor([row["labels"] for row in rows[60:]])
    ).float().mean() > 0.8
