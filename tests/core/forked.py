"""A script that forks after torch's threads have run. It hangs if a child uses them."""

import multiprocessing

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

from tests.running import finish
from torch_bdl import BirthDeathLangevin, fit_network


def use_torchs_threads(*_):
    return torch.ones(500_000).exp().sum()


def model():
    pyro.sample("x", dist.Normal(0 * use_torchs_threads(), 1.0))


def fit_a_network():
    x = torch.randn(300, 200)
    fit_network(torch.nn.Linear(200, 1), (x, x[:, 0]), effort=0.01, disable_progbar=True)


def run_forked(function):
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    process.join()
    assert process.exitcode == 0


def two_chains():
    options = {"num_chains": 2, "mp_context": "fork", "hook_fn": use_torchs_threads}
    kernel = BirthDeathLangevin(model, num_particles=32, explore=False)
    assert finish(kernel, 32, 10, **options).get_samples()["x"].shape == (64,)


if __name__ == "__main__":
    torch.set_num_threads(2)
    use_torchs_threads()
    # So far only the user's own code has started torch's threads.
    run_forked(fit_a_network)
    two_chains()
    finish(BirthDeathLangevin(model, num_particles=32, explore=False), 32, 10)
    two_chains()
    run_forked(MCMC(NUTS(model, max_tree_depth=1), 2, 2, disable_progbar=True).run)
    assert torch.get_num_threads() == 2
