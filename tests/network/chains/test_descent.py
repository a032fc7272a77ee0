import pyro
import pyro.distributions as dist
import torch

from tests.running import SIGMAS, context_of
from torch_bdl.network.chains.descent import Descend


def test_the_descent_ends_in_the_typical_set_and_not_at_the_peak(seed):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(200), 10.0).to_event(1).mask(False))
        pyro.factor("standard", -x.square().sum() / 2)

    context = context_of(model, seed, particles=8)
    stage = Descend.begin(context.space.at(3 + torch.randn(8, 200)), context)
    while not stage.is_done:
        context.go_to(context.budget.epoch + 1)
        stage = stage.advance(context)[0]
    # A metric that adapts is not exact: it leaves a variance of 1.6, and the peak would have 0.
    variance = stage.ensemble.positions.square().mean()
    assert 0.7 < variance < 1.6 * (1 + SIGMAS * (2 / (8 * 200)) ** 0.5)
