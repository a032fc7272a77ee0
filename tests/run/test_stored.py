"""Files that a released version wrote. They must resume in every later one, and never change.

Each was saved with the model below it, in float32. The warm-up ones stopped in the phase named.
"""

import pickle
import shutil
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import finish, lopsided, sample, share_tolerance
from torch_bdl import BayesianNetwork, BirthDeathLangevin
from torch_bdl.run.stored import schema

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


def copied(name, folder):
    return shutil.copy(FORMAT_1 / f"{name}.pt", folder)


@pytest.mark.parametrize("phase", ["explore", "survey", "balance", "sample"])
def test_a_checkpoint_of_format_1_resumes_and_ends_right(phase, tmp_path):
    path, sweeps = copied(phase, tmp_path), []
    stored = torch.load(path, weights_only=True)
    samples = default(path, 2000, hooks=[sweeps.append]).get_samples()
    assert stored["version"] == 1
    assert sweeps[0].index > 0
    assert sweeps[0].phase == ("sample" if phase == "sample" else "explore")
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
    ("name", "batch_size"), [("descend", None), ("adapt", None), ("minibatch_adapt", 5)]
)
def test_a_networks_warm_up_of_format_1_goes_on(name, batch_size, tmp_path):
    sweeps = []
    samples = network(copied(name, tmp_path), 16, batch_size, hooks=[sweeps.append]).get_samples()
    assert sweeps[0].index > 0
    assert all(values.isfinite().all() and len(values) == 16 for values in samples.values())


def test_algorithm_1_goes_on_from_format_1(tmp_path):
    sweeps = []
    x = classic(copied("iterate", tmp_path), 32, hooks=[sweeps.append]).get_samples()["x"]
    assert [sweep.index for sweep in sweeps] == list(range(3, 50))
    assert (x.abs().median() - 3).abs() < 0.5


@pytest.mark.parametrize("phase", ["explore", "survey", "balance"])
def test_a_warm_up_of_format_1_keeps_its_particles(phase, tmp_path):
    path = copied(phase, tmp_path)
    stored = torch.load(path, weights_only=True)["state"]["progress"]["stage"]["ensemble"]
    kernel = BirthDeathLangevin(model, num_particles=32, checkpoint=path)
    kernel.setup(500, torch.tensor(9.0))
    assert torch.equal(kernel.particles["x"], stored["positions"][:32, 0])
    kernel.cleanup()


def test_a_state_dict_of_format_1_loads():
    state = torch.load(FORMAT_1 / "sample.pt", weights_only=True)
    del state["draws"]
    kernel = BirthDeathLangevin(model)
    kernel.load_state_dict(state)
    finish(kernel, 64, 0, [torch.tensor(9.0)])
    assert f"{state['drawn'] + 64} draws" in str(kernel.report())
    assert len(kernel.report().modes) == 2


def test_a_kernel_that_release_0_1_pickled_opens_with_its_report_and_runs():
    kernel = pickle.loads((FORMAT_1.parent / "pickled" / "kernel_0.1.pickle").read_bytes())
    assert "64 draws from 32 particles" in str(kernel.report())
    assert len(finish(kernel, 10).get_samples()["x"]) == 10


def test_a_warm_up_of_an_unknown_revision_starts_again_from_its_particles():
    states = []
    kernel = BirthDeathLangevin(lopsided, hooks=[lambda _: states.append(kernel.state_dict())])
    finish(kernel, 1)
    state = states[50] | {"warm_up": {"revision": 1000, "stage": {"type": "Unheard"}}}
    later = BirthDeathLangevin(lopsided)
    later.load_state_dict(state)
    x = finish(later).get_samples()["x"]
    assert abs((x < -1).double().mean() - 0.3) < share_tolerance(0.3, 2560)
    assert not any("too short" in warning for warning in later.report().warnings)


def test_no_class_name_is_stored_once_warm_up_is_over():
    assert "'type'" not in repr(sample(lopsided, 300)[0].state_dict())


@pytest.mark.parametrize("kind", schema.SCHEMA, ids=lambda kind: kind.__name__)
def test_the_schema_has_every_field_of_what_it_stores(kind):
    """Otherwise a resumed run would silently take a default."""
    names = getattr(kind, "_fields", None) or kind.__dataclass_fields__
    # A stage's frame is stored with the progress.
    assert set(names) - {"stage", "phase", "frame"} == set(schema.SCHEMA[kind]) - {"frame"}
