import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader

from tests.running import SIGMAS
from torch_bdl.fit.posterior import Posterior
from torch_bdl.network import draws as draws_module
from torch_bdl.network import predict
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.likelihoods import (
    Bernoulli,
    Categorical,
    Custom,
    Gaussian,
    Heteroscedastic,
    Units,
)
from torch_bdl.network.likelihoods.classifiers import calibrated_draws

DRAWS, COUNT = 40, 20_000
# The likelihood, the module's number of outputs, and its last layer.
FORMS = {
    "gaussian": (Gaussian(), 1, nn.Identity()),
    "several targets": (Gaussian(), 3, nn.Identity()),
    "heteroscedastic": (Heteroscedastic(), 2, nn.Tanh()),
    "categorical": (Categorical(), 3, nn.Identity()),
    "softmax": (Categorical(probabilities=True), 3, nn.Softmax(-1)),
    "classes first": (Categorical(axis=-2), 6, nn.Unflatten(1, (3, 2))),
    "bernoulli": (Bernoulli(), 1, nn.Identity()),
    "sigmoid": (Bernoulli(probabilities=True), 2, nn.Sigmoid()),
    "function": (Custom(lambda outputs: Normal(outputs, 0.3)), 1, nn.Identity()),
}


def made_up(form, frozen=False):
    """A posterior of random draws that needs a strong calibration."""
    likelihood, width, last = FORMS[form]
    module = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, width), last).double()
    module[0].requires_grad_(not frozen)
    free = {name: p for name, p in module.named_parameters() if p.requires_grad}
    samples = {k: (p + torch.randn(DRAWS, *p.shape)).detach() for k, p in free.items()}
    if (shape := likelihood.noise_shape(module(torch.zeros(1, 2).double()))) is not None:
        samples["noise_scale"] = 0.1 + 0.2 * torch.rand(DRAWS, *shape).double()
    units = Units(torch.tensor(50.0), torch.tensor(7.0))
    regression = isinstance(likelihood, Gaussian | Heteroscedastic)
    calibration = 1.0 if form == "function" else 1.7, units if regression else None
    return Posterior(module, likelihood, samples, *calibration, None, BatchLayout(), None)


def expectations(predictive):
    return predictive.probs if hasattr(predictive, "probs") else predictive.mean


@pytest.mark.parametrize("form", FORMS)
def test_the_outputs_mix_to_the_prediction(form):
    posterior, x = made_up(form), torch.randn(7, 2).double()
    outputs, expected = posterior.outputs(x), expectations(posterior.predict(x))
    assert outputs.shape == (DRAWS, *posterior._module(x).shape)
    assert not outputs.requires_grad
    each = [expectations(FORMS[form][0].with_unit_noise(one)) for one in outputs]
    torch.testing.assert_close(torch.stack(each).mean(0), expected, rtol=0, atol=1e-5)
    if form == "heteroscedastic":
        variance = outputs[..., 0].var(0, correction=0) + (2 * outputs[..., 1]).exp().mean(0)
        torch.testing.assert_close(variance, posterior.predict(x).variance)


@pytest.mark.parametrize("form", FORMS)
def test_each_row_of_a_sample_follows_the_prediction(form):
    posterior, x = made_up(form), torch.randn(3, 2).double()
    y, predictive = posterior.sample(x, COUNT), posterior.predict(x)
    assert y.shape == predictive.sample((COUNT,)).shape
    if not y.is_floating_point():
        found, expected = nn.functional.one_hot(y, 3).double().mean(0), predictive.probs
    elif hasattr(predictive, "probs"):
        found, expected = y.mean(0), predictive.probs
    else:
        found, expected = (y < predictive.icdf(0.2)).double().mean(0), 0.2
    assert (found - expected).abs().max() < SIGMAS * 0.5 / math.sqrt(COUNT)


@pytest.mark.parametrize("form", ["gaussian", "heteroscedastic", "bernoulli", "function"])
def test_rows_share_their_weights_even_across_batches(form, monkeypatch):
    monkeypatch.setattr(predict, "PASS_ELEMENTS", 1)
    posterior, x = made_up(form), torch.tensor([[8.0, 0.0], [8.01, 0.0]]).double()
    means = posterior.outputs(x)[..., 0]
    means = means.sigmoid() if form == "bernoulli" else means
    y = posterior.sample(DataLoader(x, 1), COUNT).view(COUNT, 2)
    products = (y - y.mean(0)).prod(1)
    expected = torch.cov(means.T, correction=0)[0, 1]
    error = products.std() / math.sqrt(COUNT)
    assert abs(products.mean() - expected) < SIGMAS * error < expected / 2


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("form", ["gaussian", "heteroscedastic", "categorical", "sigmoid"])
def test_gradients_in_x_match_finite_differences(form, frozen):
    posterior = made_up(form, frozen)

    def results(x):
        predictive = posterior.predict(x)
        parts = [posterior.outputs(x), expectations(predictive), posterior.uncertainty(x).epistemic]
        if not hasattr(predictive, "probs"):
            parts += [predictive.stddev, predictive.icdf(0.9)]
        return torch.stack([part.sin().sum() for part in parts])

    x, direction = torch.randn(2, 2, 2).double()
    slopes = (torch.autograd.functional.jacobian(results, x) * direction).sum((1, 2))
    differences = (results(x + 1e-4 * direction) - results(x - 1e-4 * direction)) / 2e-4
    torch.testing.assert_close(slopes, differences, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("held", [64, 1200])
def test_a_gradient_that_is_recomputed_to_save_memory_is_the_same(held, monkeypatch):
    posterior, x = made_up("gaussian"), torch.randn(2, 2).double().requires_grad_()
    (expected,) = torch.autograd.grad(posterior.outputs(x).std(0).sum(), x)
    monkeypatch.setattr(draws_module, "HELD_ELEMENTS", held)
    monkeypatch.setattr(draws_module, "MIN_BATCH", 8)
    (found,) = torch.autograd.grad(posterior.outputs(x).std(0).sum(), x)
    torch.testing.assert_close(found, expected)


@given(st.integers(1, 9), st.integers(2, 5), st.floats(0.01, 500), st.floats(0.25, 5))
def test_calibrated_draws_are_probabilities_with_the_calibrated_mean(draws, classes, size, power):
    logs = (
        size * torch.randn(draws, 20, classes, generator=torch.Generator().manual_seed(0))
    ).log_softmax(-1)
    found = calibrated_draws(logs, power).exp()
    torch.testing.assert_close(found.sum(-1), torch.ones(draws, 20), rtol=0, atol=1e-4)
    expected = (power * logs.logsumexp(0)).softmax(-1)
    torch.testing.assert_close(found.mean(0), expected, rtol=0, atol=1e-4)


def test_a_result_that_cannot_fit_is_refused_and_so_is_a_bad_count():
    posterior, x = made_up("gaussian"), torch.zeros(1, 2).double()
    with pytest.raises(ValueError, match=r"GB.*smaller count"):
        posterior.sample(x, 10**13)
    posterior.samples = {
        k: v[:1].expand(10**13, *v.shape[1:]) for k, v in posterior.samples.items()
    }
    with pytest.raises(ValueError, match=r"GB.*fewer rows"):
        posterior.outputs(x)
    for count in (0, 2.5, (3,)):
        with pytest.raises(ValueError, match="positive integer"):
            posterior.sample(x, count)
