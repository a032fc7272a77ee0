import time
from contextlib import suppress

import torch

from tests.running import lopsided, model_target, sample
from torch_bdl import BirthDeathLangevin
from torch_bdl.engines import choose_engine
from torch_bdl.pyro_kernel import options_of
from torch_bdl.run.caller import Caller
from torch_bdl.run.driver import running
from torch_bdl.run.launch import Request

OPTIONS, WARM_UP = {"num_particles": 32, "seed": 0}, 20


def driven(**options):
    target = model_target(lopsided)
    options = options_of(BirthDeathLangevin(lopsided, **OPTIONS, **options))
    request = Request(WARM_UP, Caller(), None, target.constrain, time.perf_counter())
    return running(target, choose_engine(target, options), options, request)


def test_its_batches_are_the_draws_that_mcmc_gets():
    with driven() as run:
        positions = torch.cat([run.draw_batch(), run.draw_batch()])
    _, expected = sample(lopsided, 64, WARM_UP, **OPTIONS)
    torch.testing.assert_close(run.target.constrain(positions), expected)


def test_an_interrupted_block_saves_its_batches(tmp_path):
    path, sweeps = tmp_path / "run.pt", []
    with suppress(KeyboardInterrupt), driven(checkpoint=path) as run:
        first = run.draw_batch()
        raise KeyboardInterrupt
    with driven(checkpoint=path, hooks=[sweeps.append]) as run:
        assert torch.equal(run.draw_batch(), first)
    assert not sweeps
