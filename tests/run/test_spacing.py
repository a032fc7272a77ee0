import dataclasses

import pyro
import pyro.distributions as dist
import torch

from tests.running import finish, sample
from torch_bdl import BirthDeathLangevin
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.warmup.tune import balance


def normal():
    pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))


def test_draws_that_prove_correlated_are_spaced_more_widely(monkeypatch, tmp_path):
    def too_short(*arguments):
        done = frozen(*arguments)
        steps = torch.full_like(done.tuning.step_sizes, 0.1)
        tuning = dataclasses.replace(done.tuning, birth_death=None, step_sizes=steps, thinning=1)
        return Sampling(done.ensemble, tuning, done.findings)

    frozen = balance.frozen
    monkeypatch.setattr(balance, "frozen", too_short)
    kernel, samples = sample(normal, 30 * 64, num_particles=64, seed=1)
    early, late = samples["x"].view(30, -1)[:3], samples["x"].view(30, -1)[21:]
    assert early.diff(dim=0).square().mean() < 0.2
    assert late.diff(dim=0).square().mean() > 1  # 2 for independent draws

    options = {"num_particles": 64, "seed": 1, "checkpoint": tmp_path / "run.pt"}
    sample(normal, 4 * 64, **options)
    resumed = finish(BirthDeathLangevin(normal, **options), 14 * 64).get_samples()
    assert torch.equal(resumed["x"], samples["x"][: 14 * 64])
    assert kernel.report().backend in ("machine code", "torch")
    assert list(kernel.report().seconds) == ["setup", "warm-up", "sampling"]
    assert min(kernel.report().seconds.values()) > 0
