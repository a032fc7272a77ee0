from types import SimpleNamespace

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.warmup.tune.pooled import disagreement, without_unlikely_basins

EXPLORERS = 32


def share_apart(apart, rise):
    """So many explorers are far from the 256 other particles, at a V that is higher by `rise`."""
    positions, potentials = torch.randn(8, EXPLORERS + 256, 3), torch.randn(8, EXPLORERS + 256)
    positions[:, :EXPLORERS] = positions[:, -EXPLORERS:]
    potentials[:, :EXPLORERS] = potentials[:, -EXPLORERS:]
    positions[:, :apart, 0] += 10
    potentials[:, :apart] += rise
    history = [Ensemble(x, v, x) for x, v in zip(positions, potentials, strict=True)]
    return disagreement(history, EXPLORERS)


def test_explorers_that_stay_apart_count_unless_they_are_in_a_high_trap():
    assert share_apart(0, 0.0) == 0
    assert share_apart(4, 0.0) == 4 / EXPLORERS
    assert share_apart(4, 50.0) == 0
    assert share_apart(EXPLORERS // 2, 50.0) == 1


def test_only_a_basin_that_is_both_light_and_rarely_reached_loses_its_particles():
    means = torch.tensor([[0.0], [10.0], [20.0], [30.0]])
    basins = SimpleNamespace(
        gaussians=Gaussians.from_scales(means, torch.ones(4, 1)),
        heavy=torch.tensor([True, True, False, False]),
        hits=torch.tensor([60.0, 2.0, 36.0, 2.0]),
    )
    x = means.repeat_interleave(torch.tensor([94, 2, 2, 2]), 0)
    (kept,) = without_unlikely_basins([Ensemble(x, x[:, 0], x)], basins)
    assert torch.equal(kept.positions, x[:98])
