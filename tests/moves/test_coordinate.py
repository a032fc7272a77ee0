import torch
from scipy import stats

from tests.moves.invariance import LEVEL, Overlapping, keeps_law
from torch_bdl.core.marginals import Marginals
from torch_bdl.moves import birth_death
from torch_bdl.moves.coordinate import coordinate_move

TARGET = Overlapping()


def poor_move(generator):
    marginals = Marginals.of(0.5 + torch.randn(200, 2, generator=generator), torch.tensor([1, 0]))

    def move(ensemble):
        which = torch.randint(2, (ensemble.size,), generator=generator)
        return coordinate_move(ensemble, TARGET, marginals, which, None, generator)[0]

    return move


def test_the_move_keeps_the_target(generator):
    assert keeps_law(TARGET, poor_move(generator), generator, repeats=6)


def test_control_a_halved_rate_changes_the_law(generator, monkeypatch):
    monkeypatch.setattr(birth_death, "log_acceptance", lambda old, new: (old - new) / 2)
    assert not keeps_law(TARGET, poor_move(generator), generator, repeats=6)


def test_the_marginals_draw_from_their_density(generator):
    marginals = Marginals.of(TARGET.draw(500, generator).double(), torch.tensor([0]))
    angles = torch.linspace(-1.5707, 1.5707, 200_001).double()
    grid, which = 3 * angles.tan(), torch.zeros(len(angles), dtype=torch.long)
    cdf = torch.cumulative_trapezoid(marginals.log_density(grid, which).exp(), grid)
    draws = marginals.draw(which[:20_000], generator)
    levels = cdf[torch.searchsorted(grid, draws).clamp(max=len(cdf) - 1)]
    assert abs(cdf[-1] - 1) < 1e-3
    assert stats.kstest(levels, "uniform").pvalue > LEVEL
