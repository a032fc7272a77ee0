import pytest
import torch

from tests.running import SIGMAS
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.network.chains.moves.adamw import COOLING, MEAN_RATE, SQUARES_RATE, adamw_cycle


def quartic(x):
    return x.pow(4).sum(1) / 4, x**3


def test_without_weight_noise_each_particle_takes_the_steps_of_torchs_adamw(generator):
    start, centre, steps = torch.randn(2, 5).double(), torch.randn(5).double(), 30
    rates, decays = start.new_tensor([[0.1], [0.02]]), start.new_tensor([[0.0], [0.05]])
    settings = torch.ones_like(start), rates.expand(2, 5), decays, centre, 0 * start
    moved, _ = adamw_cycle(Ensemble.at(start, quartic), quartic, *settings, steps, generator)

    for own, rate, decay, end in zip(
        start, rates[:, 0], decays[:, 0], moved.positions, strict=True
    ):
        offset, betas = own - centre, (1 - MEAN_RATE, 1 - SQUARES_RATE)
        optimiser = torch.optim.AdamW([offset], 1.0, betas, 0.0, float(decay / rate))
        # After so many steps torch corrects the moments' start no more.
        moments = {"exp_avg": 0 * own, "exp_avg_sq": 1 + 0 * own}
        optimiser.state[offset] = {"step": torch.tensor(1e6), **moments}
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = float(rate) * min(1, (1 - step / steps) / COOLING)
            offset.grad = (offset + centre) ** 3
            optimiser.step()
        torch.testing.assert_close(end, offset + centre)


def test_weight_noise_moves_where_the_gradient_is_taken_and_not_the_weights(generator):
    start = torch.zeros(1, 4000)
    settings = 1 + start, start, start[:, :1], 0.0, 0.5 + start
    moved, _ = adamw_cycle(Ensemble.at(start, quartic), quartic, *settings, 3, generator)
    assert not moved.positions.any()
    spread = moved.gradients.abs().pow(2 / 3).mean().sqrt()
    assert spread == pytest.approx(0.5, rel=SIGMAS / 8000**0.5)
