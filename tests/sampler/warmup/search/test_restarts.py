import torch

from benchmarks import targets
from tests.running import context_of
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.search.restarts import restarts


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
    starts, direct = restarts(
        Basins.found(known, known.positions * 0 + 0.1, context), drawn, context
    )
    images = context.target.constrain(starts.positions[:direct])["mean"]
    assert starts.size == 512
    assert (targets.ordering_shares(images)[1:] > 0).all()
    assert torch.allclose(starts.potentials[:direct], known.potentials, atol=0.01)
