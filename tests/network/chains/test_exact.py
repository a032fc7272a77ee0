import torch

from torch_bdl.network.chains.exact import tapered_steps
from torch_bdl.sampler.tuning import Tuning


def test_trajectories_shorten_as_the_draws_mount_up():
    tuning = Tuning("kinetic", None, torch.ones(1), 256, tapered_from=100)
    steps = [tapered_steps(tuning, 100 + sweeps) for sweeps in (1, 50, 100, 5000)]
    assert steps == [256, 256, 128, 32]
