import math

import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import Categorical, MixtureSameFamily, Normal

from torch_bdl import BayesianNetwork
from torch_bdl.network import predict as predicting

DRAWS, ROWS = 7, 5


def linear(outputs):
    """Return a module, draws of its weights, inputs, and the outputs (draws, rows, outputs)."""
    samples = {"weight": torch.randn(DRAWS, outputs, 2), "bias": torch.randn(DRAWS, outputs)}
    x = torch.randn(ROWS, 2)
    return (
        nn.Linear(2, outputs),
        samples,
        x,
        x @ samples["weight"].mT + samples["bias"].unsqueeze(1),
    )


@pytest.mark.parametrize("form", ["kept", "recomputed", "function"])
def test_the_mixture_is_torchs_however_it_is_stored(form, monkeypatch):
    module, samples, x, outputs = linear(1)
    noise = torch.tensor(0.3) if form == "function" else 0.1 + torch.rand(DRAWS)
    likelihood = (lambda out: Normal(out[:, 0], noise)) if form == "function" else "gaussian"
    if form == "recomputed":
        monkeypatch.setattr(predicting, "KEPT_ELEMENTS", 0)
        monkeypatch.setattr(predicting, "MIXED_ELEMENTS", 3 * ROWS)
        monkeypatch.setattr(predicting, "PASS_ELEMENTS", 5 * ROWS)
    ours = BayesianNetwork(module, likelihood).predict(samples | {"noise_scale": noise}, x)
    exact = MixtureSameFamily(Categorical(torch.ones(DRAWS)), Normal(outputs[..., 0].T, noise))
    y = torch.randn(3, ROWS)

    torch.testing.assert_close((ours.mean, ours.stddev), (exact.mean, exact.stddev))
    torch.testing.assert_close((ours.log_prob(y), ours.cdf(y)), (exact.log_prob(y), exact.cdf(y)))
    torch.testing.assert_close(ours.log_prob(y[0].unsqueeze(1)), exact.log_prob(y[0]))
    torch.testing.assert_close(exact.cdf(ours.icdf(0.9)), torch.full((ROWS,), 0.9))
    assert ours.sample().shape == (ROWS,)
    assert stats.kstest(exact.cdf(ours.sample((2000,))).flatten(), "uniform").pvalue > 1e-4


def test_the_outputs_of_one_row_share_their_draw():
    module, samples, x, outputs = linear(3)
    noise, y = 0.1 + torch.rand(DRAWS, 3), torch.randn(ROWS, 3)
    ours = BayesianNetwork(module).predict(samples | {"noise_scale": noise}, x)
    parts = Normal(outputs, noise.unsqueeze(1))
    torch.testing.assert_close(
        ours.log_prob(y), parts.log_prob(y).sum(2).logsumexp(0) - math.log(DRAWS)
    )
    torch.testing.assert_close(parts.cdf(ours.icdf(0.2)).mean(0), torch.full((ROWS, 3), 0.2))
    assert ours.sample((4,)).shape == (4, ROWS, 3)


def test_classifiers_average_probabilities_and_not_logits():
    module, samples, x, outputs = linear(4)
    ours = BayesianNetwork(module, "categorical").predict(samples, x)
    torch.testing.assert_close(ours.probs, outputs.softmax(2).mean(0))
    module, samples, x, outputs = linear(1)
    ours = BayesianNetwork(module, "bernoulli").predict(samples, x)
    torch.testing.assert_close(ours.probs, outputs.sigmoid().mean(0)[:, 0])


def test_draws_grouped_by_chain_are_pooled():
    module, samples, x, _ = linear(4)
    model, grouped = (
        BayesianNetwork(module, "categorical"),
        {k: v[None] for k, v in samples.items()},
    )
    torch.testing.assert_close(model.predict(grouped, x).probs, model.predict(samples, x).probs)


def test_draws_of_another_model_are_refused():
    module, samples, x, _ = linear(1)
    with pytest.raises(ValueError, match="lacks 'noise_scale'"):
        BayesianNetwork(module).predict(samples, x)
    with pytest.raises(ValueError, match="has shape"):
        BayesianNetwork(nn.Linear(2, 4), "categorical").predict(samples, x)
