"""Each kind of model gives its known answer through MCMC, in single precision."""

from contextlib import nullcontext

import pytest
from pyro.infer import MCMC

from tests.target.zoo import ZOO
from torch_bdl import BirthDeathLangevin


@pytest.mark.parametrize("name", ZOO)
def test_the_posterior_is_right(name):
    case = ZOO[name]
    particles, draws, warmup = (128, 2000, 100) if case.batched else (8, 160, 20)
    kernel = BirthDeathLangevin(case.model, num_particles=particles)
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True)
    with nullcontext() if case.batched else pytest.warns(UserWarning, match="cannot be batched"):
        mcmc.run()
    z = (case.statistic(mcmc.get_samples()) - case.mean) / case.sd
    effective = draws / 2
    assert abs(z.mean()) < 4.5 / effective**0.5
    assert abs(z.square().mean() - 1) < 4.5 * z.square().std() / effective**0.5
