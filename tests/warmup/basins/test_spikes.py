import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import targets
from tests.running import assert_weights, sample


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
