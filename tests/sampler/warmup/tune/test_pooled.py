import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.warmup.tune.pooled import disagreement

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
