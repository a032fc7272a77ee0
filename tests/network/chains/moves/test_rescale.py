import pytest
import torch

from tests.moves.invariance import Overlapping, keeps_law
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.network.chains.moves.rescale import rescale_move


@pytest.mark.parametrize(
    ("block", "centre"), [(slice(0, 2), 0.0), (slice(1, 2), 0.0), (slice(0, 2), torch.ones(2))]
)
def test_the_law_is_kept(block, centre, generator):
    target = Overlapping()
    assert keeps_law(
        target, lambda each: rescale_move(each, target, block, centre, generator)[0], generator
    )


def test_the_factors_are_those_of_the_moves_that_were_accepted(generator):
    target = Overlapping()
    start = Ensemble.at(target.draw(200, generator), target)
    moved, factors = rescale_move(start, target, slice(1, 2), 0.0, generator)
    assert 0 < (factors == 1).sum() < 200
    expected = start.positions * torch.stack([torch.ones(200), factors], 1)
    torch.testing.assert_close(moved.positions, expected)
