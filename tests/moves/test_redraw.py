import pytest
import torch
from scipy import stats

from tests.moves.invariance import LEVEL, Overlapping, keeps_law
from torch_bdl.core.marginals import Marginal
from torch_bdl.moves import birth_death
from torch_bdl.moves.offspring import PartByPart
from torch_bdl.moves.redraw import redraw_move

TARGET = Overlapping()


def poor_marginal(columns, generator):
    return Marginal.of(0.5 + torch.randn(400, 2, generator=generator), torch.tensor(columns))


def redraw(columns, generator):
    marginal = poor_marginal(columns, generator)
    return lambda ensemble: redraw_move(ensemble, TARGET, marginal, None, generator)[0]


def part_by_part(generator):
    law = PartByPart([poor_marginal([1], generator), poor_marginal([0], generator)], None)
    return lambda e: birth_death.birth_death_move(e, TARGET, lambda _: law, None, generator)[0]


MOVES = {
    "one coordinate": lambda generator: redraw([0], generator),
    "a block": lambda generator: redraw([1, 0], generator),
    "whole offspring, part by part": part_by_part,
}


@pytest.mark.parametrize("name", MOVES)
def test_the_move_keeps_the_target(name, generator):
    assert keeps_law(TARGET, MOVES[name](generator), generator)


@pytest.mark.parametrize("name", MOVES)
def test_control_a_halved_rate_changes_the_law(name, generator, monkeypatch):
    monkeypatch.setattr(birth_death, "log_acceptance", lambda old, new: (old - new) / 2)
    assert not keeps_law(TARGET, MOVES[name](generator), generator)


def test_a_marginal_draws_from_its_density(generator):
    marginal = Marginal.of(TARGET.draw(500, generator).double(), torch.tensor([0]))
    grid = 3 * torch.linspace(-1.5707, 1.5707, 200_001).double().tan()
    cdf = torch.cumulative_trapezoid(marginal.log_density(grid.unsqueeze(1)).exp(), grid)
    draws = marginal.draw(20_000, generator).squeeze(1)
    levels = cdf[torch.searchsorted(grid, draws).clamp(max=len(cdf) - 1)]
    assert abs(cdf[-1] - 1) < 1e-3
    assert stats.kstest(levels, "uniform").pvalue > LEVEL
