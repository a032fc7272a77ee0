import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.warmup.tune.laggards import without_laggards


def round_of(positions):
    return [Ensemble(x, 10 + torch.rand(len(x)), x) for x in positions]


def test_a_particle_whose_trajectories_all_blow_up_is_replaced(generator):
    history, unstable = round_of(torch.randn(8, 64, 2)), torch.zeros(64)
    unstable[3], unstable[4] = 8, 2
    after, deaths = without_laggards(history, torch.zeros(64).long(), generator, unstable)
    changed = (after[-1].positions != history[-1].positions).any(1)
    assert (deaths, changed.nonzero().tolist()) == (1, [[3]])
