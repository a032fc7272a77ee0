import pytest
import torch

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.network.chains.moves.momentum import momentum_move
from torch_bdl.network.chains.training import MOMENTUM_STEP


@pytest.mark.parametrize(
    ("noise", "temperature", "most"),
    [(0.0, 1.0, 0.03), (2.0, 0.2, 0.1), (10.0, 1.0, MOMENTUM_STEP / 2)],
)
def test_a_gaussians_variance_is_raised_by_no_more_than_half_the_step(
    noise, temperature, most, generator
):
    """The variance has a Monte Carlo error of 0.007. `noise` is over the gradient's own size."""
    mean, sd = 100.0, torch.tensor([1.0] * 50 + [0.5] * 50)

    def estimate(x):
        z = (x - mean) / sd
        return z.square().sum(1) / 2, (z + noise * normal_like(x, generator)) / sd

    ensemble = Ensemble.at(mean + sd * normal_like(torch.empty(400, 100), generator), estimate)
    squares, steps = torch.full((400, 2), 1 + noise**2), torch.full((400,), MOMENTUM_STEP)
    # V is already divided by the temperature, which then only divides the step.
    settings = temperature * steps, temperature, 150
    for _ in range(4):
        ensemble, squares = momentum_move(
            ensemble, estimate, [50, 50], squares, 1e-4 + 0 * squares, *settings, generator
        )
    excess = float(((ensemble.positions - mean) / sd).var()) - 1
    assert -0.05 < excess < most + 0.03
    assert (squares.mean(0) / torch.tensor([1, 4]) - noise**2).abs().max() < 1 + 0.1 * noise**2
