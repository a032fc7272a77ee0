import pytest
import torch
from torch import nn
from torch.distributions import Categorical

from torch_bdl.fit.calibration import choose_sharpness
from torch_bdl.fit.judge import judge
from torch_bdl.network.data import TensorRows
from torch_bdl.network.forward import free_weights
from torch_bdl.network.labels import calibration_error
from torch_bdl.network.likelihoods import choose_likelihood
from torch_bdl.network.predict import Prediction
from torch_bdl.network.task import Task


def prediction(likelihood, x, y, gains, **more):
    """Each draw's outputs are its gain times x."""
    module = nn.Linear(x.shape[1], x.shape[1], bias=False)
    samples = {"weight": torch.tensor(gains).view(-1, 1, 1) * torch.eye(x.shape[1]), **more}
    return Prediction(
        Task.of(module, free_weights(module), TensorRows(x, y)),
        choose_likelihood(likelihood),
        samples,
    )


def test_an_unsure_classifier_is_sharpened():
    logits = 3 * torch.randn(4000, 5)
    found = choose_sharpness(
        prediction("categorical", logits, Categorical(logits=logits).sample(), [0.5])
    )
    assert found == pytest.approx(2, rel=0.1)


def test_a_regression_that_is_too_sure_is_widened():
    x = torch.randn(8000, 1)
    found = prediction(
        "gaussian", x, x[:, 0] + torch.randn(8000), [1.0], noise_scale=torch.tensor([0.5])
    )
    verdict = judge(found, None, final=False)
    assert verdict.sharpness == pytest.approx(0.5, rel=0.08)
    assert verdict.figures["coverage"] == pytest.approx(0.9, abs=0.02)
    assert not verdict.warnings


def test_intervals_that_calibration_leaves_too_narrow_draw_a_warning():
    x = 5 * torch.randn(50, 1)
    y, noise = x[:, 0] + torch.randn(50), torch.tensor([0.1])
    verdict = judge(prediction("gaussian", x, y, [1.0], noise_scale=noise), None, final=False)
    assert "90% intervals cover only" in verdict.warnings[-1]


@pytest.mark.parametrize(("gain", "word"), [(20.0, "overconfident"), (0.1, "underconfident")])
def test_a_classifier_that_is_beyond_calibration_draws_a_warning(gain, word):
    logits = 3 * torch.randn(2000, 5)
    found = prediction("categorical", logits, Categorical(logits=logits).sample(), [gain])
    (warning,) = judge(found, None, final=False).warnings
    assert word in warning


def test_too_few_held_out_rows_draw_a_warning():
    found = prediction("categorical", torch.randn(19, 5), torch.randint(5, (19,)), [1.0])
    (warning,) = judge(found, None, final=False).warnings
    assert "Only 19 rows" in warning


def test_draws_that_were_still_improving_draw_a_warning():
    logits = 3 * torch.randn(1000, 5)
    found = prediction(
        "categorical", logits, Categorical(logits=logits).sample(), [0.1, 0.2, 1.0, 1.0]
    )
    assert "still learning" in judge(found, None, final=True).warnings[0]


def test_the_calibration_error_is_the_mean_gap_in_each_bin():
    confidence, correct = torch.tensor([0.9, 0.9, 0.5, 0.5]), torch.tensor([1.0, 0.0, 1.0, 1.0])
    assert calibration_error(confidence, correct) == pytest.approx(0.45)
