import torch

from torch_bdl.network.chains.training import laggards


def test_only_a_particle_that_is_clearly_behind_lags():
    scores = torch.randn(500) + 0.1 * torch.randn(8, 500)
    scores[1] -= 0.5
    scores[2] -= 0.02  # surely worse, and hardly
    scores[3, 0] -= 200  # much worse, by one row
    scores[4] = torch.nan
    assert laggards(scores).nonzero().flatten().tolist() == [1, 4]
