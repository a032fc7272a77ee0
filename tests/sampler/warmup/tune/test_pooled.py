import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.warmup.tune.pooled import EXPLORERS, _disagreement


def disagreement(apart, rise):
    """So many explorers are far from the 256 other particles, at a V that is higher by `rise`."""
    positions, potentials = torch.randn(8, 256 + EXPLORERS, 3), torch.randn(8, 256 + EXPLORERS)
    positions[:, 256:] = positions[:, :EXPLORERS]
    potentials[:, 256:] = potentials[:, :EXPLORERS]
    positions[:, 256 : 256 + apart, 0] += 10
    potentials[:, 256 : 256 + apart] += rise
    return _disagreement(
        [Ensemble(x, v, x) for x, v in zip(positions, potentials, strict=True)], 256
    )


def test_explorers_that_stay_apart_count_unless_they_are_in_a_high_trap():
    assert disagreement(0, 0.0) == 0
    assert disagreement(4, 0.0) == 4 / EXPLORERS
    assert disagreement(4, 50.0) == 0
    assert disagreement(EXPLORERS // 2, 50.0) == 1
