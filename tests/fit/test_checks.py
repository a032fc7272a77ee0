"""Seen rows, the check against a plain network, and the fit's messages."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli

from tests.fit.test_fit import fit, mlp
from torch_bdl import SamplingWarning, load_posterior
from torch_bdl.fit import fit as fitting
from torch_bdl.fit import plain
from torch_bdl.fit.judge import _ignores_inputs

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


def trained(module, x, y, loss, steps=100):
    optimiser = torch.optim.Adam(module.parameters(), 0.02)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(module(x), y).backward()
        optimiser.step()
    return module


@pytest.mark.parametrize("kind", ["whole", "frozen_body", "regression", "rare_class"])
def test_rows_that_a_module_was_trained_on_neither_calibrate_nor_score_it(kind, tmp_path):
    x, options = torch.randn(400, 4), {}
    y, likelihood = (x[:, 0] + torch.randn(400) > 0).long(), "categorical"
    module, loss = mlp(4, 2, 32), nn.functional.cross_entropy
    if kind == "regression":
        y, likelihood = x[:, :1] + torch.randn(400, 1), "gaussian"
        module, loss = mlp(4, 1, 32), nn.functional.mse_loss
    if kind == "rare_class":
        y, options = (x[:, 0] + torch.randn(400) > 2.2).long(), {"trained": True}
    trained(module, x, y, loss)
    module[0].requires_grad_(kind != "frozen_body")
    with pytest.warns(SamplingWarning, match="may have seen every row.*validation="):
        posterior = fit(module, (x, y), likelihood, 0.01, **options)
    report = posterior.report()
    assert report.held_out["rows"] == 0
    assert math.isnan(report.held_out["nll"])
    assert "NLL" not in str(report)
    assert posterior._sharpness == 1
    posterior.save(tmp_path / "fit.pt")
    assert str(load_posterior(tmp_path / "fit.pt", module).report()) == str(report)


def test_a_trained_module_is_scored_on_validation_rows_or_after_a_new_start():
    x = torch.randn(300, 4)
    y = (x[:, 0] + torch.randn(300) > 0).long()
    data = x[:200], y[:200]
    module = trained(mlp(4, 2, 64), *data, nn.functional.cross_entropy)
    validated = fit(module, data, "categorical", 0.01, validation=(x[200:], y[200:]))
    assert validated.report().held_out["rows"] == 100
    restarted = fit(module, data, "categorical", 0.01, trained=False)
    assert restarted.report().held_out["rows"] == 40


def test_steps_that_share_a_layer_share_their_units_and_their_noise():
    # Each step has its own mean and scale, which one layer cannot undo.
    x = torch.randn(100, 5, 2) * torch.linspace(0.3, 2, 5).view(5, 1)
    x = x + torch.linspace(-3, 3, 5).view(5, 1)
    y = (x @ torch.tensor([[1.0, 0.5], [0.5, -1.0]])).flatten(1)
    module = nn.Sequential(mlp(2, 2, 8), nn.Flatten())
    posterior = fit(module, (x, y + 0.1 * torch.randn_like(y)), effort=0.2, trained=False)
    assert posterior.report().held_out["rmse"] < 0.15
    assert posterior.samples["noise_scale"].dim() == 1


def test_a_wrong_guess_is_caught_by_a_plain_network():
    x = torch.randn(300, 2)
    y = 1 + x[:, :1].abs() + 0.05 * torch.randn(300, 1)
    module = nn.Sequential(mlp(2, 1), nn.Softplus())  # It cannot reach standardised targets.
    with pytest.warns(SamplingWarning, match="AdamW predicts.*better.*rescale_targets=False"):
        fit(module, (x, y), effort=0.08, rescale_targets=True)


def test_a_posterior_that_is_worse_than_the_given_module_draws_a_warning():
    x, module = torch.randn(400, 2), nn.Linear(2, 1)
    with torch.no_grad():
        y = module(x) + 0.01 * torch.randn(400, 1)
    mislabelled = x[:200], 1.3 * y[:200] - 0.3 * y.mean()
    with pytest.warns(SamplingWarning, match="as you gave it predicts"):
        fit(module, mislabelled, effort=0.05, validation=(x[200:], y[200:]))


def test_the_check_changes_neither_the_draws_nor_the_random_state(monkeypatch):
    monkeypatch.setattr(plain, "MOST_FRACTION", math.inf)
    x, module = torch.randn(100, 2), mlp(2, 1)

    def draws_and_state():
        torch.manual_seed(0)
        return fit(module, (x, x[:, 0]), effort=0.01, trained=False).samples, torch.rand(1)

    checked = draws_and_state()
    monkeypatch.setattr(fitting, "behind_plain_network", lambda *_: [])
    torch.testing.assert_close(draws_and_state(), checked, rtol=0, atol=0)


@pytest.mark.parametrize(("useful", "least", "most"), [(True, 0, 0.15), (False, 0.85, 1)])
def test_useful_inputs_are_told_from_useless_ones_with_a_rare_class(useful, least, most):
    verdicts = []
    for _ in range(100):
        logits = 1.5 * torch.randn(200) - 4  # 4% of the rows have the rare class.
        y = Bernoulli(logits=logits if useful else logits.flip(0)).sample()
        predictive = Bernoulli(logits=logits)
        verdicts.append(_ignores_inputs(predictive, y, predictive.log_prob(y)))
    assert least <= sum(verdicts) / 100 <= most


@pytest.mark.parametrize(
    ("keyword", "hint"),
    [("efort", "mean effort"), ("max_secs", "mean max_seconds"), ("epochs", "with effort")],
)
def test_an_unknown_keyword_is_answered_with_those_of_fit_network(keyword, hint):
    with pytest.raises(TypeError, match=f"Unknown option: {keyword}.*{hint}") as raised:
        fit(nn.Linear(2, 1), None, **{keyword: 1})
    assert "validation" in str(raised.value)
    assert "full_mass" not in str(raised.value)


class Slope(nn.Module):
    """Returns a function and its derivative, in each way that users write that."""

    def __init__(self, style):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
        self.style = style

    def forward(self, x):
        with torch.set_grad_enabled(self.style == "enables" or torch.is_grad_enabled()):
            if self.style != "expects":
                x.requires_grad_()
            value = self.net(x)
            (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
            return torch.cat([value, slope], 1)


@pytest.mark.parametrize("style", ["enables", "marks", "expects"])
def test_a_module_may_differentiate_by_its_inputs(style, tmp_path):
    x, module = 4 * torch.rand(100, 1) - 2, Slope(style)
    truth = torch.cat([x.sin(), x.cos()], 1)
    effort = 0.05 if style == "marks" else 0.003  # One style shows that the fit learns.
    posterior = fit(module, (x, truth + 0.05 * torch.randn(100, 2)), effort=effort, num_particles=2)
    posterior.save(tmp_path / "fit.pt")
    with torch.inference_mode():
        mean = load_posterior(tmp_path / "fit.pt", module).predict(x).mean
    assert (mean - truth).square().mean().sqrt() < (0.2 if style == "marks" else math.inf)
    assert not x.requires_grad
    assert not posterior.predict(x).mean.requires_grad
    (gradient,) = torch.autograd.grad(posterior.predict(x.requires_grad_()).mean[:, 0].sum(), x)
    assert gradient.isfinite().all()
