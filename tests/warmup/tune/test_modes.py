"""Which Gaussians count as one mode."""

import torch

from benchmarks import targets
from tests.running import context_of
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.warmup.tune.modes import partition


def count_modes(known, means, scales, draws, seed):
    context = context_of(known.model, seed)
    gaussians = Gaussians.from_scales(torch.tensor(means), torch.tensor(scales))
    return partition(
        gaussians, Ensemble.at(draws, context.space.potential), context.space, context.generator
    ).count


def test_a_gaussian_that_spans_the_tips_of_a_ridge_is_no_mode(seed):
    along = 2 * torch.randn(2000)
    draws = torch.stack([along, along**2 / 2 + 0.4 * torch.randn(2000)], 1)
    means, scales = [[0.0, 2.0], [-4.0, 60.0]], [[2.0, 3.0], [5.0, 3.0]]
    assert count_modes(targets.banana(), means, scales, draws, seed) == 1


def test_a_mode_too_light_to_hold_a_particle_is_still_one(seed):
    parts = torch.distributions.Normal(torch.tensor([[0.0], [20.0]]), 1.0)
    known = targets.mixture(torch.tensor([1.0, 1e-5]), torch.distributions.Independent(parts, 1), 9)
    assert count_modes(known, [[0.0], [20.0]], [[1.0], [1.0]], torch.randn(2000, 1), seed) == 2


def test_a_gaussian_in_one_modes_tail_does_not_link_it_to_another(seed):
    parts = torch.distributions.Normal(torch.tensor([[0.0], [20.0]]), 1.0)
    known = targets.mixture(torch.tensor([0.6, 0.4]), torch.distributions.Independent(parts, 1), 9)
    draws = torch.randn(2000, 1) + 20 * (torch.arange(2000) >= 1200).unsqueeze(1)
    means, scales = [[0.0], [20.0], [25.5]], [[1.0], [1.0], [0.5]]
    assert count_modes(known, means, scales, draws, seed) == 2
