import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import large
from tests.running import SIGMAS, finish, model_target, sample
from torch_bdl import BirthDeathLangevin
from torch_bdl.core.centring import Centring, Hierarchy, conditional
from torch_bdl.warmup.frames.centring import fitted

PRIORS = {
    "normal": dist.Normal,
    "log-normal": dist.LogNormal,
    "student": lambda loc, scale: dist.StudentT(4.0, loc, scale),
    "laplace": dist.Laplace,
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("discrete", [False, True])
def test_the_new_coordinates_carry_the_same_density_with_their_jacobian(prior, discrete):
    def model():
        mu = pyro.sample("mu", dist.Normal(torch.zeros((), dtype=torch.float64), 1.0))
        tau = pyro.sample("tau", dist.HalfNormal(torch.ones_like(mu)))
        with pyro.plate("groups", 3):
            theta = pyro.sample("theta", PRIORS[prior](mu, tau))
            shift = pyro.sample("shift", dist.Bernoulli(0.3)) if discrete else 0
            pyro.sample("y", dist.Normal(theta + shift, 1.0), obs=torch.ones(3).double())

    base = model_target(model)
    framed = base.in_frame(False, Centring(torch.rand(3).double(), torch.randn(3).double()))
    z, step = torch.randn(1, 5).double() / 2, 1e-6
    x = framed.to_base(z)
    jacobian = (framed.to_base(z + step * torch.eye(5)) - x) / step
    assert torch.allclose(framed.from_base(x), z)
    assert torch.allclose(framed(z)[0], base(x)[0] - jacobian.slogdet().logabsdet, atol=1e-4)


def test_the_fit_finds_the_datas_precision_and_pull():
    precisions, pulls = torch.tensor([0.3, 25.0]), torch.tensor([-0.5, 50.0])
    locations, scales = torch.randn(20_000, 2), torch.randn(20_000, 2).exp()
    shifts, deviations = conditional(locations, scales, precisions, pulls)
    values = locations + shifts + deviations * torch.randn(20_000, 2)
    centring = fitted(Hierarchy(values, locations, scales))
    assert torch.allclose(centring.precisions, precisions, rtol=0.1)
    assert torch.allclose(centring.pulls, pulls, rtol=0.15)


def test_a_centred_hierarchy_is_sampled_down_its_neck_and_resumes_there():
    exact = large.hierarchy(60)
    kernel, samples = sample(exact.model, 5120, seed=1 + torch.initial_seed())
    mean, sd = exact.moments()["log tau"]
    z = (samples["tau"].log() - mean) / sd
    assert abs(z.mean()) < SIGMAS * math.sqrt(2 / 5120)
    assert abs(z.std() - 1) < SIGMAS * math.sqrt(
        2 * 2 / 5120
    )  # an exponential tail's kurtosis is 9
    assert any("non-centred" in note for note in kernel.report().notes)
    assert kernel.assign_modes(samples).shape == (5120,)

    first, rest = (
        sample(exact.model, 300, seed=1 + torch.initial_seed())[0],
        BirthDeathLangevin(exact.model),
    )
    rest.load_state_dict(first.state_dict())
    assert torch.equal(finish(rest, 300, 0).get_samples()["theta"], samples["theta"][300:600])
