"""Files that release 0.2 wrote. They must open in every later one, and never change.

Each was saved in float32 by the function of its name, or by `default` in the phase named.
"""

import shutil
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

from tests.run.test_stored import classic, default, network
from tests.running import finish, share_tolerance
from torch_bdl import BirthDeathLangevin, fit_network, load_posterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = torch.arange(-32.0, 32.0).unsqueeze(1) / 16
TARGETS = {"gaussian": 50 + 3 * X[:, 0].abs(), "categorical": (X[:, 0] > 0).long()}


def running(model):
    def run(path, draws, **options):
        kernel = BirthDeathLangevin(model, num_particles=32, checkpoint=path, **options)
        return finish(kernel, draws)

    return run


@running
def symmetric():
    x = pyro.sample("x", dist.Normal(torch.zeros(3), 5.0).to_event(1))
    law = dist.MixtureSameFamily(dist.Categorical(torch.ones(3)), dist.Normal(x, 1.0))
    with pyro.plate("rows", 24):
        pyro.sample("y", law, obs=torch.tensor([-8.0, 0.0, 8.0]).repeat(8))


@running
def recentred():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.5))
    pyro.sample("x", dist.Normal(torch.zeros(8), scale).to_event(1))


@running
def wide():
    pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("large", torch.tensor(-3e7))


@running
def product():
    x = pyro.sample("x", dist.Normal(torch.arange(16.0) / 16, 3.0).to_event(1))
    pyro.factor("wells", -(x.square() - 4).square().sum())


def sghmc(path, draws, **options):
    return network(path, draws, 5, dynamics="sghmc", **options)


def module(outputs):
    layers = nn.Sequential(nn.Linear(1, 4), nn.ReLU(), nn.Linear(4, outputs))
    for parameter in layers.parameters():
        parameter.data.copy_(torch.arange(parameter.numel()).view_as(parameter) / 8 - 0.25)
    return layers


def fit(likelihood, **options):
    layers, data = module(1 + (likelihood == "categorical")), (X, TARGETS[likelihood])
    return fit_network(layers, data, likelihood, effort=0.02, disable_progbar=True, **options)


def copied(name, folder):
    return shutil.copy(FIXTURES / "format2" / f"{name}.pt", folder)


@pytest.mark.parametrize("phase", ["explore", "survey", "balance", "sample"])
def test_a_checkpoint_resumes_and_ends_right(phase, tmp_path):
    path, sweeps = copied(phase, tmp_path), []
    stored = torch.load(path, weights_only=True)
    x = default(path, 2000, hooks=[sweeps.append]).get_samples()["x"]
    assert stored["version"] == 2
    assert sweeps[0].index == stored["progress"]["sweeps"] > 0
    assert abs((x > 0).double().mean() - 0.66) < share_tolerance(0.66, 2000)
    if phase == "sample":
        assert torch.equal(x[:96], stored["draws"].flatten(0, 1)[:, 0])


@pytest.mark.parametrize("name", ["symmetric", "recentred", "wide", "product"])
def test_a_run_in_each_frame_keeps_its_draws_and_goes_on(name, tmp_path):
    path, sweeps = copied(name, tmp_path), []
    kept = torch.load(path, weights_only=True)["draws"].flatten(0, 1)
    mcmc = globals()[name](path, 1600, hooks=[sweeps.append])
    x, report = mcmc.get_samples()["x"].view(1600, -1), mcmc.kernel.report()
    assert torch.equal(x[:64], kept[:, -x.shape[1] :])
    assert {sweep.phase for sweep in sweeps} == {"sample"}
    assert abs((x[:, 0] > 0).double().mean() - 0.5) < share_tolerance(0.5, 1600)
    sign = {"symmetric": "6 copies", "recentred": "non-centred", "wide": "float64"}
    assert sign.get(name, "too many to list") in str(report)


def test_algorithm_1_goes_on(tmp_path):
    sweeps = []
    x = classic(copied("iterate", tmp_path), 32, hooks=[sweeps.append]).get_samples()["x"]
    assert [sweep.index for sweep in sweeps] == list(range(3, 50))
    assert (x.abs().median() - 3).abs() < 0.5


@pytest.mark.parametrize("run", [network, sghmc], ids=lambda run: run.__name__)
def test_a_networks_run_keeps_its_draws_and_goes_on(run, tmp_path):
    path = copied(run.__name__, tmp_path)
    stored = torch.load(path, weights_only=True)["draws"].flatten(0, 1)
    samples = run(path, 24).get_samples()
    assert torch.equal(samples["0.weight"][:16].flatten(1), stored[:, :6])
    assert all(values.isfinite().all() and len(values) == 24 for values in samples.values())


@pytest.mark.parametrize("likelihood", TARGETS)
def test_a_saved_posterior_predicts_what_it_did(likelihood):
    folder = FIXTURES / "posterior1"
    posterior = load_posterior(folder / f"{likelihood}.pt", module(1 + (likelihood != "gaussian")))
    found = posterior.predict(X).log_prob(TARGETS[likelihood]), *posterior.uncertainty(X)
    expected = torch.load(folder / "predictions.pt", weights_only=True)[likelihood]
    torch.testing.assert_close(torch.stack(found), expected, rtol=1e-3, atol=1e-4)
    assert "held-out" in str(posterior.report())


def test_a_finished_fit_is_read_back_from_its_checkpoints(tmp_path):
    shutil.copytree(FIXTURES / "format2" / "fit", tmp_path, dirs_exist_ok=True)
    sweeps = []
    posterior = fit("gaussian", checkpoint=tmp_path / "fit.pt", hooks=[sweeps.append])
    saved = load_posterior(FIXTURES / "posterior1" / "gaussian.pt", module(1))
    assert not sweeps
    torch.testing.assert_close(posterior.samples, saved.samples)
