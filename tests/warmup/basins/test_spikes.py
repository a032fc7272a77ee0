from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import targets
from tests.running import assert_weights, context_of, sample
from torch_bdl.warmup.basins.sort import basins_of
from torch_bdl.warmup.basins.spikes import find_spikes
from torch_bdl.warmup.starts import Starts


@pytest.mark.parametrize("scale_prior", [dist.LogNormal(0.0, 1.0), dist.HalfNormal(2.0)])
def test_a_component_that_shrinks_onto_tied_data_is_left_out_and_reported(scale_prior):
    spread = dist.Normal(0.0, 1.0).icdf((torch.arange(60) + 0.5) / 60)
    y = torch.cat([spread - 3, spread + 3, torch.full((24,), 3.25)])

    def model():
        with pyro.plate("components", 2):
            mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
            sd = pyro.sample("sd", scale_prior)
        mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(mean, sd))
        pyro.sample("y", mixture.expand(y.shape).to_event(1), obs=y)

    near_spike = {"mean": torch.tensor([[0.0, 3.25]] * 2), "sd": torch.tensor([[3.0, 0.01]] * 2)}
    kernel, samples = sample(model, 512, initial_particles=near_spike, explore=True)
    assert samples["sd"].min() > 0.4
    assert any("unbounded" in warning for warning in kernel.report().warnings)


def test_a_heavy_needle_within_the_prior_is_no_spike():
    known = targets.nested(3, (1e-3, 1.0))
    kernel, samples = sample(known.model)
    assert_weights(known, samples["x"])
    assert not any("unbounded" in warning for warning in kernel.report().warnings)


def test_a_spike_is_found_beside_a_far_heavier_one(generator):
    centres, sds = torch.tensor([[0.0], [20.0], [-20.0]]), torch.tensor([[1.0], [1e-3], [1e-3]])
    log_masses = torch.tensor([0.0, 100.0, 200.0])

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 100.0))
        peaks = dist.Normal(centres, sds).log_prob(x)[:, 0] + log_masses
        pyro.factor("peaks", peaks.logsumexp(0))

    space, own = context_of(model, 0).space, torch.tensor([0] * 64 + [1, 2] * 16)
    points = space.at(centres[own] + sds[own] * torch.randn(96, 1, generator=generator))
    starts = replace(Starts.of(points, Starts.INDEPENDENT), scales=sds[own])
    basins = basins_of(starts, space)
    _, spikes = find_spikes(basins, torch.tensor([[-3.0], [3.0]]))
    assert sorted(basins.gaussians.means[spikes, 0].round().tolist()) == [-20, 20]
