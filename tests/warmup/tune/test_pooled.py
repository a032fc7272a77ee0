import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import context_of
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.warmup.tune.pooled import _not_in_excess, disagreement
from torch_bdl.warmup.tune.tuner import Tuner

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


@pytest.mark.parametrize(("weight", "kept"), [(1e-6, 0), (0.2, 16)])
def test_a_light_gaussian_keeps_its_particles_unless_annealing_shows_too_little_mass(weight, kept):
    means, scales = torch.tensor([[0.0] * 5, [8.0] * 5]), torch.ones(2, 5)
    choice = dist.Categorical(torch.tensor([1 - weight, weight]))
    law = dist.MixtureSameFamily(choice, dist.Normal(means, scales).to_event(1))
    context = context_of(lambda: pyro.sample("x", law), 0)
    particles = context.space.at(means[(torch.arange(256) < 16).long()] + torch.randn(256, 5))
    # The guess of the weight is the same in both cases, and so decides nothing.
    guess = Gaussians.from_scales(means, 1.2 * scales).weighted(torch.tensor([0.9999, 0.0001]))
    rows = _not_in_excess(particles, Tuner.begin(guess), context.space, context.generator)
    assert (int((rows < 16).sum()), int((rows >= 16).sum())) == (kept, 240)
