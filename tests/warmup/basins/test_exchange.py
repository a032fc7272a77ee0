"""A ridge, a funnel, a shell and steps are not many modes, and cost no more than one."""

import pyro.distributions as dist
import pytest
import torch

from benchmarks import targets
from tests.running import sample, share_tolerance


def shell(x, centre=0.0):
    return dist.Normal(2.0, 0.1).log_prob((x - centre).norm(dim=-1))


def ridge(x):
    return -(x[0] ** 2) / 2 - 50 * (x[1:] - (2 * x[0]).sin()).square().sum()


ONE_MODE = {
    "shell": (shell, 8),
    "ridge": (ridge, 6),
    "steps": (lambda x: -x.square().sum() / 2 - 0.5 * ((7 * x).floor() % 2).sum(), 4),
}


@pytest.mark.parametrize("name", ONE_MODE)
def test_it_is_one_basin_when_the_survey_ends(name):
    (log_density, dim), sweeps = ONE_MODE[name], []
    model = targets.density_model(log_density, torch.zeros(dim), 2.0)
    report = sample(model, 256, hooks=[sweeps.append])[0].report()
    assert next(sweep.modes for sweep in sweeps if sweep.phase == "balance") <= 3
    assert not any("missed" in warning for warning in report.warnings)


def test_a_mode_in_the_middle_of_a_ring_is_no_part_of_it():
    def log_density(x):
        ring = shell(x) - torch.tensor(4 * torch.pi).log()
        return torch.logaddexp(ring, dist.Normal(0.0, 0.3).log_prob(x).sum())

    kernel, samples = sample(targets.density_model(log_density, torch.zeros(2), 2.0))
    assert abs((samples["x"].norm(dim=1) < 1.4).double().mean() - 0.5) < share_tolerance(0.5, 2560)
    assert len(kernel.report().modes) >= 2


@pytest.mark.parametrize("dim", [10, 40])
def test_a_funnel_is_not_called_unbounded(dim):
    report = sample(targets.funnel(dim).model, 256)[0].report()
    assert not any("unbounded" in warning for warning in report.warnings)
