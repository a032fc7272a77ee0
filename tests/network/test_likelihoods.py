"""A new likelihood is one class."""

import pickle

import pytest
import torch
from torch import nn
from torch.distributions import Laplace, NegativeBinomial

from torch_bdl import fit_network
from torch_bdl.network.likelihoods import Likelihood, Regression, Units

OPTIONS = {"effort": 0.3, "num_particles": 4, "disable_progbar": True}
pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


class LaplaceNoise(Regression):
    def noise_shape(self, outputs):
        return torch.Size()

    def means(self, outputs):
        return outputs[..., 0]

    def moments(self, outputs, noise):
        return self.means(outputs), noise.unsqueeze(1)

    def family(self, means, scales):
        return Laplace(means, scales, validate_args=False)

    def distribution(self, outputs, noise):
        return self.family(self.means(outputs), noise)


class Counts(Likelihood):
    """The output is the log of the mean. The sampled noise is the overdispersion."""

    def noise_shape(self, outputs):
        return torch.Size()

    def distribution(self, outputs, noise):
        return NegativeBinomial(1 / noise, logits=outputs[:, 0] + noise.log(), validate_args=False)


def test_a_new_regression_is_fitted_calibrated_and_predicts_in_the_users_units():
    x = torch.randn(3000, 1)
    truth = Laplace(50 + 20 * x[:, 0], 4.0)
    y = truth.sample()
    posterior = fit_network(nn.Linear(1, 1), (x[:1000], y[:1000]), LaplaceNoise(), **OPTIONS)
    assert posterior._sharpness != 1
    assert {"rmse", "coverage"} < set(posterior.report().held_out)

    predictive = posterior.predict(x)
    # A Gaussian of the right variance would lose 0.07 nats per row.
    assert (truth.log_prob(y) - predictive.log_prob(y)).mean() < 0.03
    inside = (predictive.icdf(0.05) < y) & (y < predictive.icdf(0.95))
    assert inside.float().mean() == pytest.approx(0.9, abs=0.05)
    torch.testing.assert_close(posterior.outputs(x).mean(0)[:, 0], predictive.mean)
    torch.testing.assert_close(posterior.uncertainty(x).total, predictive.variance)
    for draws in (predictive.sample((10,)), posterior.sample(x, 10)):
        errors = draws - predictive.mean
        # This ratio is 0.80 for a Gaussian.
        assert errors.abs().mean() / errors.std() == pytest.approx(0.5**0.5, abs=0.03)


def test_a_new_likelihood_of_counts_has_its_own_parameter_sampled():
    x = torch.randn(1000, 1)
    y = Counts().distribution(1.5 + 0.5 * x, torch.tensor(0.5)).sample()
    posterior = fit_network(nn.Linear(1, 1), (x, y), Counts(), **OPTIONS)
    assert posterior.samples["noise_scale"].median() == pytest.approx(0.5, rel=0.4)
    assert posterior.predict(x).mean.mean() == pytest.approx(float(y.mean()), rel=0.15)
    assert posterior.sample(x, 5).mean() == pytest.approx(float(y.mean()), rel=0.15)


def test_units_are_found_where_earlier_pickles_name_them():
    assert pickle.loads(b"ctorch_bdl.fit.units\nUnits\n.") is Units
