import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import context_of
from torch_bdl.sampler.warmup.describe.spikes import lead_into_spikes


def tied():
    mean, sd = (
        pyro.sample("mean", dist.Normal(1.0, 1.0)),
        pyro.sample("sd", dist.LogNormal(0.0, 1.0)),
    )
    pyro.sample("y", dist.Normal(mean, sd).expand([25]).to_event(1), obs=torch.full((25,), 1.25))


def funnel():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    pyro.sample("x", dist.Normal(torch.full((20,), 1.25), scale).to_event(1))


def needle():
    pyro.sample("x", dist.Normal(1.25, 1e-6))


@pytest.mark.parametrize(("model", "spike"), [(tied, True), (funnel, False), (needle, False)])
def test_only_a_spike_gains_mass_on_the_way_down(model, spike, seed):
    context = context_of(model, seed)
    start = context.at(1.25 + 0.1 * torch.randn(8, context.target.dim))
    found = lead_into_spikes(start, torch.full_like(start.positions, 0.1), context)
    assert found.double().mean().round() == spike
