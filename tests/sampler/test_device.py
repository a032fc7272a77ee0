"""Fake CUDA tensors raise on a stray CPU tensor, and on any read of a value by the host."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.running import sample, share_tolerance
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.marginals import Marginal
from torch_bdl.sampler.stage import Context, Settings
from torch_bdl.sampler.sweep import sweep
from torch_bdl.sampler.tuning import Tuning


class Quadratic:
    """With a closed-form gradient, as autograd cannot run on fake tensors."""

    device, boundaries = torch.device("cpu"), None  # a CPU build has no CUDA generator
    dim, cost, overhead, form, machine_code = 3, 0, 0, 0, None

    def __call__(self, x):
        return x.square().sum(1) / 2, x.clone()


def fake_sweep(
    target,
    dynamics,
    birth_death,
    gaussians=0,
    dense=True,
    bandwidth=0.5,
    extras=False,
    path_length=1,
):
    context = Context.of(target, Settings(600))
    with FakeTensorMode():
        ensemble = Ensemble.at(torch.zeros(600, 3, device="cuda"), target)
        ones = torch.ones(gaussians or 600, 3, device="cuda")
        fitted = None
        if gaussians:
            axes = ones.new_ones(gaussians, 3, 1 * dense)
            fitted = Gaussians(ones.sum(1), ones, ones, axes, axes.sum(1))
        tuning = Tuning(dynamics, birth_death, ones.sum(1), 2, fitted, None, 0.1, bandwidth)
        tuning = replace(tuning, path_length=path_length)
        if extras:
            marginals = (Marginal(ones.sum(0).long(), ones.new_ones(32, 3), ones.new_ones(32, 3)),)
            tuning = replace(tuning, isokinetic=True, marginals=marginals)
        return sweep(ensemble, tuning, context.space, context.generator)[0].particles


@pytest.mark.parametrize(
    "settings",
    [
        ("kinetic", "metropolis", 1),
        ("kinetic", "metropolis", 3, True, 1.0),
        ("kinetic", "metropolis", 20),
        ("kinetic", "metropolis", 1, True, 1.0, True),
        ("kinetic", "metropolis", 3, True, 1.0, False, 3),
        ("mala", "metropolis", 3, False),
        ("kinetic", "metropolis"),
        ("tamed_ula", "clock"),
    ],
    ids=str,
)
def test_a_sweep_stays_on_the_device(settings):
    assert all(field.device.type == "cuda" for field in fake_sweep(Quadratic(), *settings))


@pytest.mark.parametrize("fault", [lambda x: x * x.sum().item(), lambda x: x + torch.ones(3)])
def test_control_a_read_by_the_host_or_a_cpu_tensor_is_caught(fault):
    class Faulty(Quadratic):
        def __call__(self, x):
            return super().__call__(fault(x))

    with pytest.raises(RuntimeError, match=r"local_scalar_dense|device"):
        fake_sweep(Faulty(), "kinetic", "metropolis", 1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_data_on_a_real_device_runs_and_resumes_there(tmp_path):
    def model(y):
        x = pyro.sample("x", dist.Normal(torch.zeros_like(y), 3.0))
        pyro.sample("y", dist.Normal(x**2, 0.5), obs=y)

    options = {"args": [torch.tensor(9.0, device="cuda")], "checkpoint": tmp_path / "run.pt"}
    kernel, samples = sample(model, **options)
    assert samples["x"].is_cuda
    assert kernel.assign_modes(samples).is_cuda
    assert abs((samples["x"] > 0).double().mean() - 0.5) < share_tolerance(0.5, 2560)
    assert torch.equal(sample(model, **options)[1]["x"], samples["x"])
