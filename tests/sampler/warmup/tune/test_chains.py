"""Posteriors whose modes are countless, and networks."""

import pyro
import pyro.distributions as dist
import torch

from tests.running import SIGMAS, context_of, sample
from torch_bdl.sampler.sweep import Tuning
from torch_bdl.sampler.warmup.search.descent import Descend
from torch_bdl.sampler.warmup.tune.chains import SEPARATED


def test_modes_that_can_be_neither_listed_nor_weighed_get_chains_and_a_warning():
    mixing = torch.linalg.qr(torch.randn(60, 60)).Q

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(60), 3.0).to_event(1))
        pyro.factor(
            "rings", -20 * ((mixing @ x).view(10, 6).square().sum(1).sqrt() * 3).cos().sum()
        )

    report = sample(model, 64, 200, num_particles=16)[0].report()
    assert SEPARATED in report.warnings or any("missed" in each for each in report.warnings)


def test_the_descent_ends_in_the_typical_set_and_not_at_the_peak(seed):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(200), 10.0).to_event(1).mask(False))
        pyro.factor("standard", -x.square().sum() / 2)

    context = context_of(model, seed, particles=8)
    stage = Descend.begin(context.at(10 + 5 * torch.randn(8, 200)), 1, context).advance(context)[0]
    # A metric that adapts is not exact: it leaves a variance of 1.6, and the peak would have 0.
    variance = stage.ensemble.positions.square().mean()
    assert 0.7 < variance < 1.6 * (1 + SIGMAS * (2 / (8 * 200)) ** 0.5)


def test_a_networks_trajectories_shorten_as_its_draws_mount_up():
    tuning = Tuning("kinetic", None, torch.ones(1), 256, tapered_from=100)
    assert [tuning.steps_at(100 + sweeps) for sweeps in (1, 50, 100, 5000)] == [256, 256, 128, 32]
