"""Code of the kinds that libraries have: checks, black boxes, their own errors, odd operations."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.ops import integrator
from torch import nn

from tests.running import model_target, network_target, sample, share_tolerance
from tests.target.test_model import assert_equals_pyro
from torch_bdl import BayesianNetwork
from torch_bdl.target.evaluate.failures import is_numerical_fault

pytestmark = pytest.mark.filterwarnings("error:The model cannot be batched")


class Impossible(Exception):
    pass


def checked():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    if x < -0.5:
        raise Impossible(f"x is {x:.2f}")


def test_an_error_that_pyro_has_a_handler_for_means_zero_density(monkeypatch):
    with pytest.raises(Impossible):
        sample(checked)
    monkeypatch.setitem(integrator._EXCEPTION_HANDLERS, "own", lambda e: isinstance(e, Impossible))
    x = sample(checked)[1]["x"]
    assert x.min() >= -0.5
    assert abs((x > 0).double().mean() - 0.723) < share_tolerance(0.72, len(x))


def test_gpytorchs_error_means_zero_density():
    kind = type("NotPSDError", (RuntimeError,), {"__module__": "linear_operator.utils.errors"})
    assert is_numerical_fault(kind("after adding jitter"))
    assert not is_numerical_fault(RuntimeError("after adding jitter"))


class BlackBox(torch.autograd.Function):
    @staticmethod
    def forward(context, x, scale, power):
        context.slope = torch.from_numpy(np.cos(x.detach().numpy()) * float(scale) ** power)
        return torch.from_numpy(np.sin(x.detach().numpy()) * float(scale) ** power)

    @staticmethod
    def backward(context, gradient):
        return torch.from_numpy(gradient.numpy() * context.slope.numpy()), None, None


def test_a_function_in_numpy_loops_alone(generator):
    runs = []

    def model():
        runs.append(1)
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        mean = BlackBox.apply(2 * BlackBox.apply(x, torch.tensor(2.0), 1)[1:], torch.tensor(3.0), 2)
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.ones(2))

    target = model_target(model)
    x, before = target.draw_start(5, generator), len(runs)
    assert target(torch.cat([x, x * torch.nan]))[0].isfinite().tolist() == [True] * 5 + [False] * 5
    assert len(runs) == before
    assert_equals_pyro(target, model, x)
    assert "apply" not in vars(BlackBox)


def test_a_factorisation_that_is_tried_again_with_jitter_is_batched(generator):
    def model():
        r = pyro.sample("r", dist.Normal(0.0, 1.0))
        covariance = torch.eye(2) + r * (1 - torch.eye(2))
        try:
            root = torch.linalg.cholesky(covariance)
        except torch.linalg.LinAlgError:
            root = torch.linalg.cholesky(covariance + r.abs() * torch.eye(2))
        pyro.sample(
            "y", dist.MultivariateNormal(torch.zeros(2), scale_tril=root), obs=torch.ones(2)
        )

    assert_equals_pyro(model_target(model), model, torch.tensor([[0.3], [1.5], [-2.0]]))


def test_a_model_that_must_loop_is_told_where():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("f", x * x.item())

    with pytest.warns(
        UserWarning, match=f"{Path(__file__).name}, line {model.__code__.co_firstlineno + 2}"
    ):
        model_target(model)


def test_a_loop_whose_length_is_latent_is_not_traced_without_end():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 20.0))
        while x.abs() > 1:
            x = x - x.sign()
        pyro.factor("f", x)

    with pytest.warns(UserWarning, match="branches"):
        model_target(model)


@pytest.mark.parametrize(
    "layer", [nn.Mish(), nn.Hardswish(), nn.PReLU(), nn.Softshrink(), nn.GLU(), nn.CELU()], ids=str
)
def test_an_operation_that_vmap_lacks_prints_nothing(layer, generator, capfd):
    def model():
        pyro.factor(
            "f", layer(pyro.sample("x", dist.Normal(torch.zeros(2), 2.0).to_event(1))).sum()
        )

    target = model_target(model)
    assert_equals_pyro(target, model, target.draw_start(4, generator))
    module = nn.Sequential(nn.Linear(2, 2), layer, nn.LazyLinear(1))
    module(torch.ones(1, 2))
    network = network_target(BayesianNetwork(module), torch.randn(5, 2), torch.randn(5))
    network(network.draw_start(3, generator))
    assert capfd.readouterr().err == ""


SCRIPT = """
import sys, warnings, pyro, torch, torch.utils._python_dispatch as private
import torch._dynamo  # Torch's optimisers import this, and it needs the parts that are removed.
del private.TorchDispatchMode, torch._C._dispatch_has_kernel_for_dispatch_key
sys.modules["torch.utils.flop_counter"] = None
torch.backends.cudnn.conv.fp32_precision = "ieee"
from torch_bdl import BirthDeathLangevin, fit_network
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    model = lambda: pyro.sample("x", pyro.distributions.Normal(3.0, 1.0))
    mcmc = pyro.infer.MCMC(BirthDeathLangevin(model, num_particles=8), 64, 10, disable_progbar=True)
    mcmc.run()
assert "cannot be batched" in str(caught[0].message), caught[0]
assert abs(mcmc.get_samples()["x"].mean() - 3) < 1
x = torch.randn(50, 1)
assert fit_network(torch.nn.Linear(1, 1), (x, x), effort=0.02).predict(x).mean.isfinite().all()
"""


def test_private_parts_of_torch_that_have_gone_and_a_new_cudnn_flag_lead_to_the_loop():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
