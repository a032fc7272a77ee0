import pytest
import torch

from benchmarks import targets
from tests.running import context_of
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.warmup.basins.barriers import find_basins


@pytest.mark.parametrize("dim", [1, 10, 300])
def test_one_point_is_enough_to_make_a_basin_in_any_dimension(dim, seed):
    space, positions = context_of(targets.two_modes(dim).model, seed).space, torch.randn(300, dim)
    positions[:, 0] += 8
    positions[7] = 0.5 * torch.randn(dim) - 8 * torch.eye(dim)[0]
    points = Ensemble.at(positions, space.potential)
    labels = find_basins(points, torch.ones_like(positions), space)
    assert sorted(labels.bincount().tolist()) == [1, 299]
    assert (labels == labels[7]).sum() == 1


@pytest.mark.parametrize("modes", range(2, 8))
def test_the_ends_of_an_even_row_of_modes_are_two_basins(modes, seed):
    known = targets.nested(1, (1.0,), centres=tuple(12.0 * k for k in range(modes)))
    space = context_of(known.model, seed).space
    ends = Ensemble.at(torch.tensor([[0.0], [12.0 * (modes - 1)]]), space.potential)
    assert len(find_basins(ends, torch.ones(2, 1), space).unique()) == 2
