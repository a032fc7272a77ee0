"""Files that a released version wrote. They must resume in every later one, and never change.

Each was saved with the model below it, in float32. The warm-up ones stopped in the phase named.
"""

import shutil
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import finish, share_tolerance
from torch_bdl import BayesianNetwork, BirthDeathLangevin
from torch_bdl.core import records

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format1"


def model(y):
    x = pyro.sample("x", dist.Normal(1.0, 3.0))
    pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    pyro.sample("y", dist.Normal(x**2, 0.5), obs=y)


def default(path, draws, **options):
    kernel = BirthDeathLangevin(model, num_particles=32, checkpoint=path, **options)
    return finish(kernel, draws, 500, [torch.tensor(9.0)])


def classic(path, draws, **options):
    sizes = {"step_size": 0.002, "bandwidth": 0.3, "num_particles": 32}
    kernel = BirthDeathLangevin.classic(model, checkpoint=path, **sizes, **options)
    return finish(kernel, draws, 50, [torch.tensor(9.0)])


def network(path, draws, batch_size=None, **options):
    module = torch.nn.Sequential(torch.nn.Linear(1, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1))
    x = torch.arange(-10.0, 10.0).unsqueeze(1) / 8
    wrapped = BayesianNetwork(module, batch_size=batch_size)
    return finish(BirthDeathLangevin(wrapped, checkpoint=path, **options), draws, 10, [x, x / 2])


def stored_types(value):
    """Yield the name of each record in a stored value."""
    if isinstance(value, dict) and "type" in value:
        yield value["type"]
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from stored_types(part)


def copied(name, folder):
    return shutil.copy(FORMAT_1 / f"{name}.pt", folder)


@pytest.mark.parametrize("phase", ["explore", "survey", "balance", "sample"])
def test_a_checkpoint_of_format_1_resumes_and_ends_right(phase, tmp_path):
    path, sweeps = copied(phase, tmp_path), []
    stored = torch.load(path, weights_only=True)
    samples = default(path, 2000, hooks=[sweeps.append]).get_samples()
    assert stored["version"] == 1
    assert sweeps[0].index > 0
    assert sweeps[0].phase == phase
    assert abs((samples["x"] > 0).double().mean() - 0.66) < share_tolerance(0.66, 2000)
    if phase == "sample":
        x, log_scale = stored["draws"].flatten(0, 1).T
        assert torch.equal(samples["x"][:96], x)
        assert torch.allclose(samples["scale"][:96], log_scale.exp())


@pytest.mark.parametrize(("name", "batch_size"), [("network", None), ("minibatch", 5)])
def test_a_networks_checkpoint_of_format_1_resumes(name, batch_size, tmp_path):
    path, sweeps = copied(name, tmp_path), []
    stored = torch.load(path, weights_only=True)["draws"].flatten(0, 1)
    samples = network(path, 24, batch_size, hooks=[sweeps.append]).get_samples()
    assert sweeps[0].index > 0
    assert torch.equal(samples["0.weight"][:16].flatten(1), stored[:, :6])
    assert all(values.isfinite().all() and len(values) == 24 for values in samples.values())


@pytest.mark.parametrize(
    ("name", "batch_size", "phase"),
    [("descend", None, "explore"), ("adapt", None, "adapt"), ("minibatch_adapt", 5, "adapt")],
)
def test_a_networks_warm_up_of_format_1_goes_on(name, batch_size, phase, tmp_path):
    sweeps = []
    samples = network(copied(name, tmp_path), 16, batch_size, hooks=[sweeps.append]).get_samples()
    assert sweeps[0].index > 0
    assert sweeps[0].phase == phase
    assert all(values.isfinite().all() and len(values) == 16 for values in samples.values())


def test_algorithm_1_goes_on_from_format_1(tmp_path):
    sweeps = []
    x = classic(copied("iterate", tmp_path), 32, hooks=[sweeps.append]).get_samples()["x"]
    assert [sweep.index for sweep in sweeps] == list(range(3, 50))
    assert (x.abs().median() - 3).abs() < 0.5


def test_every_kind_of_record_is_in_some_fixture():
    """Otherwise a change to it could break users' files and fail no test."""
    files = [torch.load(path, weights_only=True) for path in FORMAT_1.parent.glob("*/*.pt")]
    assert set(records._TYPES) - set(stored_types(files)) == {"Stage"}  # a base class
