"""A gradient that autograd misses is named at set-up, and replaced if there are few coordinates."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import SIGMAS, function_target, model_target, sample

pytestmark = pytest.mark.filterwarnings("ignore:The model cannot be batched")


class WrongSign(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return -gradient


CUTS = {
    "numpy": lambda x: torch.as_tensor(np.array(x.tolist()), dtype=x.dtype),
    "detach": lambda x: x.detach(),
    "no_grad": torch.no_grad()(lambda x: x + 0),
    "wrong backward": WrongSign.apply,
}


def cut_model(cut, size=2, others=0):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(size), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(cut(x), 0.5).to_event(1), obs=torch.full((size,), 2.0))
        if others:
            pyro.sample("z", dist.Normal(torch.zeros(others), 1.0).to_event(1))

    return model


@pytest.mark.parametrize("others", [0, 50])
@pytest.mark.parametrize("cut", CUTS)
def test_a_missing_gradient_is_named_and_replaced(cut, others):
    with pytest.warns(UserWarning, match=r"missing or wrong for \['x'\].*Finite differences"):
        target = model_target(cut_model(CUTS[cut], others=others))
    x = torch.randn(5, 2 + others)
    exact = model_target(cut_model(lambda x: x, others=others))(x)
    torch.testing.assert_close(target(x)[0], exact[0])
    torch.testing.assert_close(target(x)[1], exact[1], atol=0.1, rtol=0)


def test_the_line_that_leaves_torch_is_named():
    with pytest.warns(UserWarning, match="missing or wrong.*test_differences.py, line"):
        model_target(cut_model(CUTS["numpy"]))


def test_a_potential_in_numpy_gets_a_gradient():
    def potential(params):
        return torch.tensor(np.sum(np.square(params["x"].detach().numpy() - 1)))

    with pytest.warns(UserWarning, match="missing or wrong"):
        target = function_target(potential, initial_params={"x": torch.zeros(3)})
    assert target(torch.zeros(1, 3))[1].tolist() == [pytest.approx([-2] * 3, abs=0.01)]


def test_the_draws_are_right_with_differences():
    with pytest.warns(UserWarning, match="missing or wrong"):
        kernel, draws = sample(cut_model(CUTS["detach"]))
    assert not kernel.report().warnings
    assert (draws["x"].mean(0) - 1.6).abs().max() < SIGMAS * (2 * 0.2 / 2560) ** 0.5


def test_with_many_coordinates_the_report_warns():
    with pytest.warns(UserWarning, match="too many coordinates"):
        target = model_target(cut_model(CUTS["detach"], size=40))
    assert "missing or wrong" in target.warnings_at(0.0)[0]


@pytest.mark.parametrize(
    "change",
    [torch.abs, torch.floor, lambda x: (300 * x).sin() / 300, lambda x: (x + 3e6) - 3e6],
    ids=["kink", "steps", "ripples", "rounding"],
)
def test_a_rough_density_with_its_true_gradient_is_left_alone(change):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not model_target(cut_model(change)).notes
