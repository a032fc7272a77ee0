"""Each guess about the module and the data is right, is reported, and can be overridden."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations
from torch.utils.data import TensorDataset

from tests.fit.test_fit import fit, said
from tests.fit.zoo import Items, Wrapped, classes, curve, mlp
from tests.running import network_target
from torch_bdl import BayesianNetwork, SamplingWarning
from torch_bdl.fit.units import freedom_of
from torch_bdl.network.forward import forward, free_weights
from torch_bdl.network.likelihoods import Gaussian
from torch_bdl.network.outputs import OutputProbe

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


def probe(module, *shape):
    network = lambda weights, x: forward(module, weights, x)  # noqa: E731
    return OutputProbe.of(network, free_weights(module), torch.randn(8, *shape))


def by_hand():
    shapes = {"w1": (2, 5), "w2": (5, 1), "b1": (5,), "b2": (1,)}
    weights = {name: nn.Parameter(torch.randn(shape)) for name, shape in shapes.items()}
    return Wrapped(lambda m, x: (x @ m.w1 + m.b1).tanh() @ m.w2 + m.b2, **weights)


@pytest.mark.parametrize(
    ("build", "shift", "scale"),
    [
        (lambda: mlp(2, 3), True, True),
        (by_hand, True, True),
        (lambda: Wrapped(lambda m, x: m.a(x) + m.b(x), a=mlp(2, 1), b=mlp(2, 1)), True, True),
        (lambda: parametrizations.weight_norm(nn.Linear(2, 2)), True, True),
        (lambda: nn.Linear(2, 1, bias=False), False, True),
        (lambda: Wrapped(lambda m, x: m.a(x).abs(), a=mlp(2, 1)), False, True),
        (lambda: Wrapped(lambda m, x: x + m.a(x), a=mlp(2, 2)), True, False),
        (lambda: parametrizations.spectral_norm(nn.Linear(2, 2)), True, False),
        (lambda: mlp(2, 1, nn.Softplus()), False, False),
        (lambda: mlp(2, 1, nn.Hardtanh(-50, 50)), False, False),
        (lambda: mlp(2, 3, nn.Softmax(1)), False, False),
    ],
)
def test_targets_are_rescaled_only_as_the_weights_could(build, shift, scale):
    assert freedom_of(probe(build(), 2), Gaussian()) == (shift, scale)


@pytest.mark.parametrize(
    ("build", "shape", "axes"),
    [
        (lambda: mlp(4, 4, nn.Softplus()), (4, 4), (-1,)),
        (lambda: nn.Conv2d(4, 4, 3, padding=1), (4, 4, 4), (-3,)),
        (lambda: nn.ConvTranspose1d(1, 2, 2, 2, bias=False), (1, 4), (-2,)),
        (lambda: nn.Sequential(nn.Conv2d(1, 4, 1), nn.PixelShuffle(2)), (1, 4, 4), None),
        (lambda: nn.Sequential(nn.Linear(2, 6), nn.Unflatten(1, (2, 3))), (2,), (-2, -1)),
    ],
)
def test_the_channels_are_those_of_the_last_layer(build, shape, axes):
    assert probe(build(), *shape).channel_axes == axes


def test_a_convolution_predicts_larger_images_with_each_channels_noise():
    x = torch.randn(100, 1, 4, 4)
    y = x + torch.randn(100, 2, 4, 4) * torch.tensor([0.1, 1.0]).view(2, 1, 1)
    spread = fit(nn.Conv2d(1, 2, 1), (x, y), effort=0.3).predict(torch.randn(3, 1, 9, 7)).stddev
    assert spread.shape == (3, 2, 9, 7)
    assert spread.mean((0, 2, 3)) == pytest.approx([0.1, 1.0], rel=0.25)


@pytest.mark.parametrize("size", [1e-3, 1e3])
@pytest.mark.parametrize(("likelihood", "outputs"), [("gaussian", 1), ("heteroscedastic", 2)])
def test_a_trained_modules_noise_is_in_the_units_of_its_residuals(size, likelihood, outputs):
    module, x = mlp(2, outputs), torch.randn(300, 2)
    with torch.no_grad():
        module[2].weight *= size
        module[2].bias *= size
        truth = module(x)[:, :1]
        noise = 0.1 * float(truth.std())
        module[2].weight[1:], module[2].bias[1:] = 0, math.log(noise)
    predictive = fit(module, (x, truth + noise * torch.randn(300, 1)), likelihood, 0.2).predict(x)
    assert predictive.stddev.mean() == pytest.approx(noise, rel=0.25)


def test_an_ambiguous_class_axis_is_reported_and_can_be_named():
    x = torch.randn(60, 3, 3)
    data = x, x.argmax(1)
    with pytest.warns(SamplingWarning, match="axis 1 or 2. Axis 1 was used.*channel_axis="):
        fit(nn.Conv1d(3, 3, 1), data, "categorical", 0.01)
    named = fit(nn.Conv1d(3, 3, 1), data, "categorical", 0.01, channel_axis=2)
    assert "classes are on axis 2" in said(named)
    assert not any("ambiguous" in warning for warning in named.report().warnings)


def test_a_regressions_guesses_are_named_and_can_be_overridden():
    x, y = curve()
    data = Items({"x": a, "price": b + 9} for a, b in zip(x[:40], y, strict=False))
    guessed = said(fit(mlp(2, 1), data, effort=0.01, target="price"))
    for words in ("target='price'", "were standardised", "rescale_targets=False", "trained=True"):
        assert words in guessed
    given = fit(mlp(2, 1), (x, y + 9), effort=0.01, rescale_targets=False, trained=True)
    assert "not rescaled" in said(given)
    assert "trained weights" in said(given)


def test_probabilities_are_named_and_can_be_overridden():
    module, data = mlp(2, 1, nn.Sigmoid()), classes(2)
    assert "as probabilities" in said(fit(module, data, "bernoulli", 0.01))
    as_logits = fit(module, data, "bernoulli", 0.01, probabilities=False)
    assert (as_logits.predict(data[0]).probs >= 0.5).all()
    with pytest.raises(ValueError, match="returns probabilities"):
        network_target(BayesianNetwork(module, "bernoulli"), *data)


def test_a_skip_connection_alone_does_not_make_a_module_trained():
    x, y = curve()
    module = Wrapped(lambda self, x: 5 * x[:, :1] + self.net(x), net=nn.Linear(2, 1))
    data = x, 5 * x[:, :1] + 3 * y
    module.net.weight.data = torch.tensor([[0.3, -0.4]])
    assert "taken to be untrained" in said(fit(module, data, effort=0.01))
    module.net.weight.data = torch.tensor([[2.5, 1.5]])
    assert "trained weights" in said(fit(module, data, effort=0.01))


@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda m: torch.compile(m, backend=refuse)])
def test_a_wrapper_for_speed_does_not_change_the_fit(wrap):
    module, (x, y) = mlp(2, 1), curve()
    plain, wrapped = (fit(m, (x, y), effort=0.01, seed=1) for m in (module, wrap(module)))
    torch.testing.assert_close(wrapped.predict(x).mean, plain.predict(x).mean)


def refuse(*_):
    raise AssertionError("The module was compiled.")


def test_predictions_score_labels_in_the_form_that_was_fitted():
    x, y = classes()
    one_hot = F.one_hot(y)
    predictive = fit(mlp(3, 3), (x, one_hot), "categorical", 0.01).predict(x)
    torch.testing.assert_close(predictive.log_prob(one_hot), predictive.log_prob(y))
    predictive = fit(mlp(3, 3), (x, x > 0), "bernoulli", 0.01).predict(x)
    plain = torch.distributions.Bernoulli(logits=predictive.logits, validate_args=False)
    for labels in (x > 0, (x > 0).long(), x.sigmoid()):
        torch.testing.assert_close(predictive.log_prob(labels), plain.log_prob(labels.float()))


def test_a_row_without_its_first_axis_is_refused():
    x, y = curve()
    with pytest.raises(ValueError, match="rows as their first axis"):
        fit(mlp(2, 1), (x, y), effort=0.01).predict(x[0])


@pytest.mark.parametrize("cause", ["probabilities for logits", "padding_idx"])
def test_a_checkpoint_of_release_0_2_gets_its_own_model_and_a_warning(cause, monkeypatch):
    monkeypatch.setattr("torch_bdl.fit.old_checkpoints.written_by_release_0_2", lambda _: True)
    x = torch.arange(60) % 3
    module = nn.Sequential(nn.Embedding(3, 1, padding_idx=0), nn.Sigmoid())
    posterior = fit(module, (x, x > 1), "bernoulli", 0.01)
    assert any(cause in warning for warning in posterior.report().warnings)
    assert (posterior.predict(x).probs >= 0.5).all()
    assert posterior.samples["0.weight"][:, 0].std() > 0


def test_a_fit_that_is_too_short_says_so():
    x = torch.randn(300, 4, 1) + torch.arange(4.0).view(4, 1)
    posterior = fit(mlp(1, 1), (x, 2 * x + 0.01 * torch.randn_like(x)), effort=0.03)
    assert any("still learning" in warning for warning in posterior.report().warnings)


def with_closure():
    module = Wrapped(None, layer=nn.Linear(2, 1))
    module.function = lambda _, x: module.layer(x)
    return module


def with_variance(module, x):
    mean, variance = module.net(x).chunk(2, 1)
    return torch.cat([mean, F.softplus(variance)], 1)


X, Y = torch.linspace(-2, 2, 40).view(20, 2), torch.linspace(-1, 1, 20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"module": with_closure()}, "layers of the original"),
        ({"module": Wrapped(lambda m, x: m.a(x).detach(), a=mlp(2, 1))}, "No gradient"),
        ({"module": mlp(2, 1).bfloat16()}, r"module.float\(\)"),
        ({"module": Wrapped(with_variance, net=mlp(2, 2)), "likelihood": "heteroscedastic"}, "log"),
        ({"likelihood": nn.MSELoss()}, '"gaussian" for MSELoss'),
        ({"module": mlp(2, 3), "data": (X, (Y > 0).long())}, "categorical"),
        (
            {"module": mlp(2, 2), "data": (X, (X > 0).float()), "likelihood": "categorical"},
            "add up",
        ),
        ({"data": (X.long(), Y)}, "convert them to floats"),
        ({"data": TensorDataset(X, Y, Y)}, "target="),
        ({"data": TensorDataset(X, Y), "target": "y"}, "give a position"),
        ({"data": TensorDataset(X, Y), "target": 2}, "2 parts"),
        ({"channel_axis": 2}, "after the rows"),
        ({"trained": "yes"}, "True or False"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_a_remedy(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**{"module": mlp(2, 1), "data": (X, Y)} | options)
