import gc
import multiprocessing
import os
import random
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.poutine import runtime

from tests.interrupts import interrupted_everywhere
from tests.running import lopsided
from torch_bdl import BayesianNetwork, BirthDeathLangevin, fit_network, to_arviz
from torch_bdl.core.cached import cached_property
from torch_bdl.core.changes import GLOBAL_STATE
from torch_bdl.core.threads import entry_point, own_threads, thread_count
from torch_bdl.target.state import no_collection, private_rng, validation


@pytest.fixture(autouse=True)
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def global_state():
    with ThreadPoolExecutor(1) as pool:
        in_new_thread = pool.submit(torch.get_num_threads).result()
    return {
        "threads": (torch.get_num_threads(), in_new_thread, thread_count()),
        "mkldnn": torch.backends.mkldnn.enabled,
        "pyro": [m.is_validation_enabled() for m in (dist, pyro.infer, pyro.poutine)],
        "torch": torch.distributions.Distribution._validate_args,
        "gc": gc.isenabled(),
        "handlers": (list(runtime._PYRO_STACK), list(runtime._DIM_ALLOCATOR._stack)),
        "filters": list(warnings.filters),
        "random": (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()),
        "python": random.getstate(),
        "locked": GLOBAL_STATE._is_owned(),
    }


def mixture(y):
    means = pyro.sample("means", dist.Normal(torch.tensor([-2.0, 2.0]), 0.5).to_event(1))
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.sample("y", dist.Normal(means[z], 1.0), obs=y)


def looped(y):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x + 0 * x.item(), 1.0), obs=y)


@pytest.mark.filterwarnings("ignore")
def test_runs_in_several_threads_give_their_own_draws_and_leave_no_change():
    y = torch.tensor([-2.0, 1.0, 2.0])
    network = BayesianNetwork(torch.nn.Linear(1, 1))
    cases = [(lopsided,), (mixture, y), (looped, y), (network, y[:, None], y[:, None])]

    def draws(case):
        model, *args = case
        kernel = BirthDeathLangevin(model, num_particles=8, explore=False, seed=1)
        # Pyro's `MCMC.run` refuses to run in two threads at once, with any kernel.
        kernel.setup(5, *args)
        for _ in range(20):
            kernel.sample(kernel.initial_params)
        kernel.cleanup()
        return kernel.particles

    expected = [draws(case) for case in cases]
    before, interval = global_state(), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(len(cases)) as pool:
            found = list(pool.map(draws, cases))
    finally:
        sys.setswitchinterval(interval)
    assert global_state() == before
    torch.testing.assert_close(found, expected)


@pytest.mark.filterwarnings("ignore")
def test_two_threads_can_fit_one_module():
    module, x = torch.nn.Linear(1, 1), torch.randn(50, 1)
    y = x + torch.randn(50, 1) / 10

    def outputs(sign):
        options = {"effort": 0.02, "seed": 0, "disable_progbar": True}
        return fit_network(module, (x, sign * y), **options).outputs(x)

    expected, before = [outputs(sign) for sign in (1, -1)], global_state()
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(outputs, (1, -1)))
    assert global_state() == before
    torch.testing.assert_close(found, expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [mixture, looped])
def test_a_model_runs_only_while_other_threads_are_kept_out(model):
    locked = set()

    def watched(y):
        locked.add(GLOBAL_STATE._is_owned())
        model(y)

    kernel = BirthDeathLangevin(watched, num_particles=8)
    mcmc = MCMC(kernel, 16, 5, disable_progbar=True)
    mcmc.run(torch.tensor([-2.0, 1.0, 2.0]))
    kernel.assign_modes(mcmc.get_samples())
    to_arviz(mcmc, log_likelihood=True)
    assert locked == {True}


def test_an_interrupt_anywhere_leaves_no_change():
    @entry_point
    def work():
        with own_threads(), no_collection(), private_rng(3), validation(False):  # noqa: SIM117
            with pyro.poutine.trace(), pyro.plate("rows", 2):
                pyro.sample("x", dist.Normal(0.0, 1.0))

    files = "changes.py", "threads.py", "state.py", "contextlib.py", "messenger.py"
    before = global_state()
    for place in interrupted_everywhere(work, files):
        assert global_state() == before, place
    assert place > 100


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_does_not_inherit_another_threads_changes():
    entered = threading.Event()

    def trace():
        with no_collection(), validation(False), pyro.poutine.trace():
            entered.set()
            time.sleep(0.3)

    def check():
        with private_rng():
            assert gc.isenabled()
            assert not runtime.am_i_wrapped()

    thread = threading.Thread(target=trace)
    thread.start()
    entered.wait(60)
    process = multiprocessing.get_context("fork").Process(target=check, daemon=True)
    process.start()
    process.join(60)
    thread.join()
    assert process.exitcode == 0


def test_two_threads_compute_one_cached_property_at_the_same_time():
    both_inside = Barrier(2, timeout=30)

    class Slow:
        @cached_property
        def place(self):
            return both_inside.wait()

    pair = Slow(), Slow()
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda each: each.place, pair))
    assert sorted(places) == [0, 1]
    assert [each.place for each in pair] == places
