import resource

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.api import StreamingMCMC

from torch_bdl import BirthDeathLangevin
from torch_bdl.run import machine
from torch_bdl.target.evaluate.gradient import BatchedGradient

CPU = torch.device("cpu")


class StartedError(Exception):
    pass


def start(dim, draws, driver=MCMC, kernel_options=None, **options):
    """Run until the first sweep has ended, and then raise `StartedError`."""

    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Normal(torch.zeros(dim), 1.0).to_event(1))

    def stop(sweep):
        raise StartedError

    kernel = BirthDeathLangevin(model, hooks=[stop], **kernel_options or {})
    driver(kernel, draws, 100, disable_progbar=True, **options).run()


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Stand in for Linux's files, for a process that holds 0.2 GB."""

    def limit(files, cgroup="0::/"):
        status = "Name:\tpython\nVmSize:\t500000 kB\nVmData:\t250000 kB\nRssAnon:\t200000 kB\n"
        for name, text in (files | {"cgroup": cgroup, "status": status}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(machine, "PROCESS", tmp_path)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    return limit


@pytest.mark.parametrize(
    ("cgroup", "files"),
    [
        ("0::/", {"memory.max": 10**9}),
        ("0::/job/step", {"job/memory.max": 10**9, "job/step/memory.max": "max"}),
        ("3:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 10**9}),
        ("4:memory:/docker/not/mounted", {"memory/memory.limit_in_bytes": 10**9}),
    ],
)
def test_a_containers_limit_is_found(cgroup, files, container):
    container(files, cgroup)
    assert machine.memory_of(CPU) == 10**9 - 200_000 * 1024


@pytest.mark.parametrize(
    ("kind", "flag"), [(resource.RLIMIT_AS, "-v"), (resource.RLIMIT_DATA, "-d")]
)
def test_a_warm_up_that_exceeds_ulimit_is_refused(kind, flag, container, monkeypatch):
    container({})
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(
        resource, "getrlimit", lambda asked: (1.5e9 if asked == kind else unlimited, unlimited)
    )
    with pytest.raises(ValueError, match=f"20,001 dimensions.*memory.*ulimit {flag}"):
        start(20_000, 100)
    with pytest.raises(StartedError):
        start(20, 100)


def test_a_model_that_is_far_too_large_is_refused_before_it_is_traced(container, monkeypatch):
    container({"memory.max": 10**9})
    monkeypatch.setattr(BatchedGradient, "__init__", pytest.fail)
    with pytest.raises(ValueError, match=r"memory.*container"):
        start(10**6, 100)


@pytest.mark.parametrize("driver", [MCMC, type("Subclass", (MCMC,), {})])
def test_ten_billion_draws_are_refused(driver):
    with pytest.raises(ValueError, match=r"num_samples=10,000,000,000.*memory"):
        start(1, 10**10, driver)


def test_only_the_draws_that_are_kept_count(container, tmp_path, monkeypatch):
    container({"memory.max": 10**9})
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 1)  # so the chains take turns
    with pytest.raises(ValueError, match="num_samples"):
        start(500, 200_000)
    with pytest.raises(StartedError):
        start(500, 200_000, save_params=["a"])
    with pytest.raises(ValueError, match="num_samples"), pytest.warns(match="num_chains"):
        start(500, 200_000, save_params=["a"], num_chains=8)
    with pytest.raises(StartedError):
        start(500, 10**10, StreamingMCMC)
    with pytest.raises(ValueError, match="num_samples"):
        start(500, 10**10, StreamingMCMC, {"checkpoint": tmp_path / "run.pt"})
