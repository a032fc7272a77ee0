import pytest
import torch

from benchmarks import targets
from tests.running import context_of
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.metric import DiagonalMetric
from torch_bdl.sampler.warmup.basins import find_basins
from torch_bdl.sampler.warmup.restarts import restarts


@pytest.mark.parametrize("dim", [1, 10, 300])
def test_one_point_is_enough_to_make_a_basin_in_any_dimension(dim, seed):
    context, positions = context_of(targets.two_modes(dim).model, seed), torch.randn(300, dim)
    positions[:, 0] += 8
    positions[7] = 0.5 * torch.randn(dim) - 8 * torch.eye(dim)[0]
    points, scale = Ensemble.at(positions, context.potential), torch.ones(dim)
    labels = find_basins(points, DiagonalMetric(scale), scale, 0.3, context)
    assert sorted(labels.bincount().tolist()) == [1, 299]
    assert (labels == labels[7]).sum() == 1


@pytest.mark.parametrize("modes", range(2, 8))
def test_the_ends_of_an_even_row_of_modes_are_two_basins(modes, seed):
    known = targets.nested(1, (1.0,), centres=tuple(12.0 * k for k in range(modes)))
    context, scale = context_of(known.model, seed), torch.ones(1)
    ends = Ensemble.at(torch.tensor([[0.0], [12.0 * (modes - 1)]]), context.potential)
    assert len(find_basins(ends, DiagonalMetric(scale), scale, 0.3, context).unique()) == 2


def test_restarts_reach_every_relabelling_of_a_mixtures_one_known_mode(seed):
    context = context_of(targets.mixture_posterior(3), seed)
    mode = {
        "weights": torch.tensor([[0.3, 0.33, 0.37]]),
        "beta": torch.ones(1),
        "mean": torch.tensor([[0.1, 5.0, 10.0]]),
        "precision": torch.ones(1, 3),
    }
    known = Ensemble.at(context.target.unconstrain(mode), context.potential)
    drawn = Ensemble.at(context.target.draw_start(512, context.generator), context.potential)
    starts, direct = restarts(known, drawn, context)
    images = context.target.constrain(starts.positions[:direct])["mean"]
    assert starts.size == 512
    assert (targets.ordering_shares(images)[1:] > 0).all()
    assert torch.allclose(starts.potentials[:direct], known.potentials, atol=0.01)
