import copy
import math
import re

import pytest
import torch
from sklearn.datasets import load_diabetes, load_digits
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributions import Normal, Poisson
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from tests.running import SIGMAS
from torch_bdl import SamplingWarning, fit_network

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


def fit(module, data, likelihood="gaussian", effort=0.08, **options):
    return fit_network(module, data, likelihood, effort=effort, disable_progbar=True, **options)


def mlp(inputs, outputs, width=16):
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))


def said(posterior):
    return " ".join(posterior.report().notes)


def digits():
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels))
    return (pixels[order].float() - 5) / 6, labels[order]


def test_a_linear_layer_matches_its_closed_form():
    x = torch.randn(400, 20)
    y = x @ torch.randn(20) + 0.5 * torch.randn(400)
    weights = fit(nn.Linear(20, 1, bias=False), (x, y), lambda out: Normal(out, 0.5), 0.4).samples[
        "weight"
    ][:, 0]
    covariance = (x.T @ x / 0.25 + torch.eye(20)).inverse()  # the prior hardly matters
    z = (weights - covariance @ x.T @ y / 0.25) / covariance.diag().sqrt()
    assert z.mean(0).abs().max() < SIGMAS * math.sqrt(2 / len(z))
    assert abs(z.var(0).mean() - 1) < 0.05 + SIGMAS * math.sqrt(4 / z.numel())


def test_targets_in_any_units_are_predicted_in_those_units():
    x, y = load_diabetes(return_X_y=True)
    x, module = x / x.std(0), mlp(10, 1)
    before = copy.deepcopy(module.state_dict())
    posterior = fit(module, (x[:340], y[:340]), effort=0.15)
    predictive, y = posterior.predict(x[340:]), torch.tensor(y[340:]).float()
    assert (predictive.mean - y).square().mean().sqrt() < 62  # least squares gives 53; the mean, 77
    assert abs(((predictive.cdf(y) - 0.5).abs() < 0.45).float().mean() - 0.9) < SIGMAS * 0.03
    z = (y - predictive.mean) / predictive.stddev
    assert abs(z.square().mean().sqrt().log()) < SIGMAS * math.sqrt(1 / (2 * 102) + 1 / (2 * 340))
    total, aleatoric, epistemic = posterior.uncertainty(x[340:])
    torch.testing.assert_close(
        (total, aleatoric + epistemic), (predictive.variance,) * 2, rtol=1e-3, atol=0
    )
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert "0.weight[" not in str(posterior.report())
    assert "approximate" in said(posterior)


def test_the_report_scores_the_calibrated_predictions_in_the_targets_units():
    x = torch.randn(2400, 1)
    # The validation rows are noisier, so that calibration has something to correct.
    y = 1000 + 50 * x[:, 0] + torch.randn(2400) * torch.where(torch.arange(2400) < 400, 10, 30)
    posterior = fit(
        nn.Linear(1, 1), (x[:400], y[:400]), "gaussian", 0.02, validation=(x[400:], y[400:])
    )
    predictive, y = posterior.predict(x[400:]), y[400:]
    scores = {
        "rows": 2000,
        "nll": -float(predictive.log_prob(y).mean()),
        "rmse": float((predictive.mean - y).square().mean().sqrt()),
        "coverage": float(((predictive.cdf(y) - 0.5).abs() < 0.45).float().mean()),
    }
    assert posterior.report().held_out == pytest.approx(scores, rel=1e-3)


def test_a_classifier_knows_which_classes_it_has_not_seen():
    x, y = digits()
    seen = y < 7
    posterior = fit(mlp(64, 7), (x[seen][:700], y[seen][:700]), "categorical")
    assert (posterior.predict(x[seen][700:]).mode == y[seen][700:]).float().mean() > 0.95
    known, unknown = (posterior.uncertainty(rows) for rows in (x[seen][700:], x[~seen]))
    assert (unknown.epistemic.unsqueeze(1) > known.epistemic).float().mean() > 0.85
    torch.testing.assert_close(unknown.total, posterior.predict(x[~seen]).entropy())


def test_noise_that_depends_on_the_input_is_aleatoric():
    x = 4 * torch.rand(500, 1) - 2
    y = x[:, 0] + torch.randn(500) * torch.where(x[:, 0] > 0, 0.5, 0.1)
    parts = fit(mlp(1, 2), (x, y), "heteroscedastic", 0.15).uncertainty([[-1.0], [1.0], [8.0]])
    assert parts.aleatoric[:2].sqrt() == pytest.approx([0.1, 0.5], rel=0.4)
    assert parts.epistemic[2] > 10 * parts.epistemic[:2].max()


@pytest.mark.parametrize(
    ("likelihood", "law"),
    [
        ("bernoulli", lambda z: torch.distributions.Bernoulli(logits=3 * z)),
        (lambda out: Poisson(out.exp()), lambda z: Poisson(z.exp())),
    ],
)
def test_other_likelihoods_come_near_the_truth(likelihood, law):
    x = torch.randn(1400, 2)
    y = law(x[:, 0]).sample()
    posterior = fit(nn.Linear(2, 1), (x[:400], y[:400]), likelihood)
    loss = law(x[400:, 0]).log_prob(y[400:]) - posterior.predict(x[400:]).log_prob(y[400:])
    assert loss.mean() < 0.05
    parts = posterior.uncertainty(x[400:])
    # Three weights and 400 rows leave a share of the order of 1%.
    assert 0.001 < (parts.epistemic / parts.total).median() < 0.05


def test_a_loader_is_fitted_by_minibatches_and_logged(tmp_path, capsys):
    x, y = digits()
    loader = DataLoader(Subset(TensorDataset(x, y), range(1000)), 64, shuffle=True)
    posterior = fit_network(
        mlp(64, 10),
        loader,
        "categorical",
        validation=(x[1000:1300], y[1000:1300]),
        effort=0.15,
        log_dir=tmp_path,
    )
    assert (posterior.predict(DataLoader(x[1300:], 50)).mode == y[1300:]).float().mean() > 0.92
    assert posterior.report().held_out["rows"] == 300
    nll = -posterior.predict(x[1000:1300]).log_prob(y[1000:1300]).mean()
    assert posterior.report().held_out["nll"] == pytest.approx(float(nll), rel=1e-4)
    assert "minibatches of 64" in said(posterior)
    assert re.search(r"Sampling[^:]*: 100%", capsys.readouterr().err)
    events = EventAccumulator(str(tmp_path / "trial_at_0")).Reload()
    losses = [event.value for event in events.Scalars("held_out/nll")]
    assert losses[-1] < losses[0]
    assert len(events.Scalars("birth_death/deaths")) > len(losses)


def test_a_chain_that_starts_dead_is_replaced():
    x = torch.randn(300, 1)
    module = nn.Sequential(nn.Linear(1, 4), nn.ReLU(), nn.Linear(4, 1))
    start = {name: torch.randn(4, *p.shape) for name, p in module.named_parameters()}
    start["0.bias"] = torch.tensor([0.0, 0.0, 0.0, -1e9]).view(4, 1).expand(4, 4)
    options = {"initial_particles": start | {"noise_scale": torch.ones(4)}, "explore": True}
    for birth_death, alive in (("metropolis", True), (None, False)):
        posterior = fit(
            module,
            (x, x[:, 0].abs() + 0.1 * torch.randn(300)),
            effort=0.15,
            birth_death=birth_death,
            **options,
        )
        assert ("worse than the rest: 0." not in said(posterior)) == alive
        assert not alive or posterior.samples["0.bias"].min() > -20


def test_a_trained_module_is_the_start_and_the_priors_centre():
    x, module = torch.randn(200, 3), nn.Linear(3, 1)
    x[:, 2] = 0  # so that the data say nothing of the last weight
    with torch.no_grad():
        module.weight.copy_(torch.tensor([[2.0, -2.0, 3.0]]))
        posterior = fit(module, (x, module(x) + 0.1 * torch.randn(200, 1)))
    weights = posterior.samples["weight"].median(0).values[0]
    assert weights[:2] == pytest.approx([2, -2], abs=SIGMAS * 0.1 / math.sqrt(160))
    assert weights[2] == pytest.approx(3, abs=0.3)
    assert "trained weights" in said(posterior)


def test_a_start_that_is_right_by_luck_does_not_pin_the_intercept():
    x, module = torch.randn(400, 1), nn.Linear(1, 1)
    with torch.no_grad():
        module.weight.fill_(0.8), module.bias.fill_(0.3)
    posterior = fit(module, (x, x + 0.5 * torch.randn(400, 1)), effort=0.2)
    assert posterior.predict([[0.0], [1.0]]).mean == pytest.approx([0, 1], abs=SIGMAS * 0.035)


def test_a_body_trained_on_other_data_is_recognised_and_a_fresh_one_is_not():
    module, data = mlp(64, 10, 64), [part[:100] for part in digits()]
    assert "trained weights" not in said(fit(module, data, "categorical", 0.01))
    with torch.no_grad():
        module[0].weight += 0.1 * torch.randn(64, 1) * torch.randn(64)
    assert "trained weights" in said(fit(module, data, "categorical", 0.01))


def test_a_convolution_with_fresh_batch_norm_gets_trained_statistics():
    x, y = digits()
    module = nn.Sequential(
        nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.Linear(144, 10)
    )
    posterior = fit(
        module, (x[:500].view(-1, 1, 8, 8), y[:500]), "categorical", 0.03, num_particles=2
    )
    assert (posterior.predict(x[500:].view(-1, 1, 8, 8)).mode == y[500:]).float().mean() > 0.85
    assert "batch norm" in said(posterior)
    assert (module[1].running_mean == 0).all()


def test_an_lstm_learns_a_sum():
    class Summing(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm, self.head = nn.LSTM(1, 4, batch_first=True), nn.Linear(4, 1)

        def forward(self, x):
            return self.head(self.lstm(x)[0][:, -1])

    x = torch.randn(400, 3, 1)
    y = x.sum((1, 2)) / 2 + 0.1 * torch.randn(400)
    errors = fit(Summing(), (x[:200], y[:200]), num_particles=2).predict(x[200:]).mean - y[200:]
    assert errors.square().mean().sqrt() < 0.3


def test_inputs_that_say_nothing_of_the_targets_draw_a_warning():
    with pytest.warns(SamplingWarning, match="no better"):
        posterior = fit(nn.Linear(2, 1), (torch.randn(600, 2), torch.randn(600)))
    assert "Warning" in posterior.report()._repr_html_()


def test_a_step_far_too_long_draws_a_warning():
    x = torch.randn(100, 2)
    with pytest.warns(SamplingWarning, match="sweeps blew up"):
        fit(nn.Linear(2, 1), (x, x.sum(1)), effort=0.01, dynamics="mclmc", step_size=1e4)


@pytest.mark.parametrize("middle", [nn.Tanh, lambda: nn.BatchNorm1d(4)])
@pytest.mark.parametrize("dynamics", ["mclmc", "sghmc"])
def test_a_killed_fit_resumes_to_the_same_draws(dynamics, middle, tmp_path):
    data, sweeps = (torch.randn(60, 2), torch.randn(60)), []

    def attempt(seed, stop=None, **options):
        def hook(sweep):
            sweeps.append(sweep)
            if len(sweeps) == stop:
                raise KeyboardInterrupt

        torch.manual_seed(seed)
        module = nn.Sequential(nn.Linear(2, 4), middle(), nn.Linear(4, 1))
        return fit(module, data, effort=0.02, dynamics=dynamics, hooks=[hook], seed=1, **options)

    unbroken, total = attempt(0), len(sweeps)
    sweeps.clear()
    for seed, stop in enumerate((3, total - 5)):  # a script that is run again has a new module
        with pytest.raises(KeyboardInterrupt):
            attempt(seed, stop, checkpoint=tmp_path / "fit.pt")
    resumed = attempt(2, checkpoint=tmp_path / "fit.pt")
    assert len(sweeps) == total
    torch.testing.assert_close(resumed.samples, unbroken.samples, rtol=0, atol=0)
    assert str(resumed.report()) == str(unbroken.report())


def test_a_killed_classifier_with_dropout_resumes_to_the_same_draws(tmp_path):
    x, sweeps = torch.randn(100, 2), []

    def attempt(stop=None, **options):
        def hook(sweep):
            sweeps.append(sweep)
            if len(sweeps) == stop:
                raise KeyboardInterrupt

        module = nn.Sequential(nn.Linear(2, 8), nn.Dropout(0.2), nn.Linear(8, 2))
        module.load_state_dict(start)
        data = x, (x[:, 0] > 0).long()
        return fit(module, data, "categorical", 0.02, hooks=[hook], seed=1, **options)

    start = mlp(2, 2, 8).state_dict()
    unbroken, total = attempt(), len(sweeps)
    sweeps.clear()
    for stop in (3, total - 5):
        with pytest.raises(KeyboardInterrupt):
            attempt(stop, checkpoint=tmp_path / "fit.pt")
    resumed = attempt(checkpoint=tmp_path / "fit.pt")
    torch.testing.assert_close(resumed.samples, unbroken.samples, rtol=0, atol=0)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(torch.ones(9, 2), torch.ones(9), strict=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effort": 0}, "effort"),
        ({"efort": 2}, "Unknown option"),
        ({"dynamics": "kinetic"}, "under MCMC"),
        ({"data": torch.randn(9, 2)}, "a pair"),
        ({"data": (torch.randn(3, 2), torch.randn(3))}, "too few"),
        ({"data": Stream()}, "validation="),
        ({"validation": (torch.randn(9, 2), torch.randn(9, 2))}, "shape"),
        ({"num_particles": 10**10}, "GB"),
    ],
)
def test_a_bad_request_is_refused_with_a_remedy(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**{"module": nn.Linear(2, 1), "data": (torch.randn(9, 2), torch.randn(9))} | options)
