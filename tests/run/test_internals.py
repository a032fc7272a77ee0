"""If the internals of Pyro or torch change, a run is slower or stops. It is never wrong."""

import inspect
import re

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc import api
from torch.distributions.transforms import AffineTransform

from tests.running import SIGMAS, sample
from torch_bdl import BirthDeathLangevin
from torch_bdl.program.lower import RULES
from torch_bdl.program.memory import Memory
from torch_bdl.sampler import trajectory

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


def skewed():
    pyro.sample("x", dist.Gamma(9.0, 3.0))


def assert_near_3(x):
    """The posteriors here have mean 3 and sd 1, and a draw is worth a quarter of an exact one."""
    assert abs(x.mean() - 3) < SIGMAS * (4 / x.numel()) ** 0.5


def renamed_mcmc(old, new):
    """Return the MCMC of a Pyro in which something has another name."""
    source, namespace = inspect.getsource(api), {"__name__": api.__name__}
    assert re.search(old, source)
    exec(re.sub(old, new, source), namespace)
    return namespace["MCMC"]


def run_with_transforms(mcmc_class):
    kernel, ours = BirthDeathLangevin(skewed, num_particles=32), {"x": AffineTransform(5.0, 2.0)}
    mcmc = mcmc_class(kernel, 640, 100, transforms=ours, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples()["x"]


@pytest.mark.parametrize(
    "name", ["_gen_samples", "chain_id", r"(?<=self\.)sampler", r"(?<=self\.)transforms"]
)
def test_a_pyro_whose_frames_cannot_be_read_is_refused(name):
    with pytest.raises(RuntimeError, match="Upgrade torch-bdl"):
        run_with_transforms(renamed_mcmc(name, "renamed"))


def test_a_pyro_that_differs_in_other_ways_gives_the_right_draws():
    assert_near_3(run_with_transforms(renamed_mcmc("_UnarySampler|_set_transforms", r"\g<0>_2")))


def test_a_subclass_of_mcmc_in_another_module_gives_the_right_draws():
    run = inspect.unwrap(MCMC.run)
    own = type(run)(run.__code__, vars(api) | {"__name__": "users_module"})
    assert_near_3(run_with_transforms(type("Mine", (MCMC,), {"run": own})))


@pytest.mark.parametrize("fault", ["removed", "sees nothing", "records wrongly"])
def test_a_broken_tracer_leads_to_the_loop(fault, monkeypatch):
    if fault == "removed":
        monkeypatch.delattr(torch._C, "_current_graph_task_id")
    elif fault == "sees nothing":
        monkeypatch.setattr(Memory, "varies", lambda *_: False)
    else:
        monkeypatch.setitem(RULES, "exp", lambda low, node, x: low.value(x))
    with pytest.warns(UserWarning, match="cannot be batched"):
        kernel, draws = sample(skewed, 320, 20, num_particles=8, explore=False)
    assert kernel.report().backend == "loop"
    assert_near_3(draws["x"])


@pytest.mark.parametrize("rule", [lambda *_: None, lambda low, node, x, *_: low.value(1, x.dtype)])
def test_a_kick_that_is_traced_wrongly_or_not_at_all_is_left_to_torch(rule, monkeypatch):
    monkeypatch.setitem(RULES, "linalg_vector_norm", rule)
    monkeypatch.setattr(trajectory, "_traced_kick", trajectory._traced_kick.__wrapped__)
    monkeypatch.setattr(trajectory, "run_jobs", lambda *_: pytest.fail("It ran machine code."))
    law = dist.Gamma(torch.full((30,), 9.0), 3.0).to_event(1)
    kernel, draws = sample(lambda: pyro.sample("x", law), 256, 100, num_particles=32)
    assert kernel.report().backend == "machine code"
    assert_near_3(draws["x"])
