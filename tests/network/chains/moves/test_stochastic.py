import pytest
import torch

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.network.chains.moves.stochastic import stochastic_move


@pytest.mark.parametrize("noise", [0.0, 2.0])
def test_the_variance_is_inflated_by_the_known_amount(noise, generator):
    def estimate(x):
        return x.square().sum(1) / 18, (x / 3 + noise * normal_like(x, generator)) / 3

    start = Ensemble.at(torch.zeros(200, 100), estimate)
    end, _ = stochastic_move(start, estimate, torch.full((200, 100), 3.0), 0.2, 40, generator)
    # The fixed point of v = (1 − Δt)² v + Δt² noise² + 2 Δt.
    exact = 9 * (2 + 0.2 * noise**2) / (2 - 0.2)
    assert float(end.positions.var()) == pytest.approx(exact, rel=4 * (2 / 20_000) ** 0.5)


def test_a_step_to_where_the_potential_is_infinite_is_refused_and_counted(generator):
    def estimate(x):
        return torch.where(x[:, 0] > 0, 0.0, torch.inf), torch.zeros_like(x)

    start = Ensemble.at(torch.full((100, 1), 0.1), estimate)
    end, outcome = stochastic_move(start, estimate, torch.ones(100, 1), 0.1, 5, generator)
    assert (end.positions > 0).all()
    assert outcome.non_finite.any()
