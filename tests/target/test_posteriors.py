"""Each kind of model gives its known answer through MCMC, in single precision."""

from contextlib import nullcontext

import pytest
import torch
from pyro.infer import MCMC

from tests.running import SIGMAS, model_target
from tests.target.zoo import ZOO
from torch_bdl import BirthDeathLangevin


@pytest.mark.parametrize("name", ZOO)
def test_the_posterior_is_right(name):
    case = ZOO[name]
    particles, draws, warmup = (128, 2048, 100) if case.batched else (8, 160, 20)
    kernel = BirthDeathLangevin(case.model, num_particles=particles)
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True)
    with nullcontext() if case.batched else pytest.warns(UserWarning, match="cannot be batched"):
        mcmc.run()
    z = (case.statistic(mcmc.get_samples()) - case.mean) / case.sd
    for errors, sd in ((z, 1), (z.square() - 1, z.square().std())):
        assert abs(errors.mean()) < SIGMAS * sd * (2 / draws) ** 0.5
    if case.batched:  # With this many particles, the spread of their means gives the true error.
        means = z.view(-1, particles).mean(0)
        assert abs(means.mean()) < SIGMAS * means.std() / particles**0.5


@pytest.mark.parametrize(
    "name",
    [
        "improper",
        "data_bound_the_latent",
        "shifted_exponential",
        "mixture_prior",
        "circular",
        "missing_under_a_mask",
        "missing_in_a_masked_event",
        "failing_cholesky",
    ],
)
def test_a_potential_that_pyro_cannot_check_integrates_to_the_known_moments(name):
    case, grid = ZOO[name], torch.linspace(-12, 12, 48_001).unsqueeze(1)
    target = model_target(case.model)
    weights = (-target(grid)[0].double()).softmax(0)
    z = (case.statistic(target.constrain(grid[weights > 0])).double() - case.mean) / case.sd
    moments = torch.stack([z, z.square()]) @ weights[weights > 0]
    assert moments.tolist() == pytest.approx([0, 1], abs=0.005)
