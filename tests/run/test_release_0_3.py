"""Files that release 0.3 wrote. They must open in every later one, and never change.

Each run was saved in float32 by the function of its name, after 64 draws. `warm_up.pt` is a run of
`near` that was stopped after 60 sweeps. The folder `fit` holds the checkpoints of the categorical
posterior.
"""

import shutil

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.run.test_format2 import FIXTURES, TARGETS, X, fit, module, running
from tests.running import SIGMAS, share_tolerance
from torch_bdl import load_posterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")

FOLDER, DRAWS = FIXTURES / "release_0_3", 640


@running
def near():
    """The prior favours x = (−8, 8) over (8, −8) by a factor of about exp(1.28)."""
    x = pyro.sample("x", dist.Normal(torch.tensor([-1.0, 1.0]), 5.0).to_event(1))
    mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(x, 1.0))
    with pyro.plate("rows", 24):
        pyro.sample("y", mixture, obs=torch.tensor([-8.0, 8.0]).repeat(12))


@running
def rotated():
    """The squared length of each column has a χ² distribution with 60 degrees of freedom."""
    x = pyro.sample("x", dist.Normal(torch.zeros(3, 2), 1.0).to_event(2))
    gram = x.T @ x
    pyro.factor("ring", 28.5 * (gram[0, 0] * gram[1, 1] - gram[0, 1] ** 2).log())


def resumed(name, run, folder):
    """Return the draws, once it is clear that the run went on from what was stored."""
    path, sweeps = shutil.copy(FOLDER / f"{name}.pt", folder), []
    stored = torch.load(path, weights_only=True)
    mcmc = run(path, DRAWS, hooks=[sweeps.append])
    x, kept = mcmc.get_samples()["x"], stored["draws"].flatten()
    assert sweeps[0].index == stored["progress"]["sweeps"] > 0
    assert torch.equal(x.flatten()[: len(kept)], kept)
    assert mcmc.kernel.report().symmetries
    return x


@pytest.mark.parametrize("name", ["warm_up", "near"])
def test_a_run_with_a_near_symmetry_goes_on(name, tmp_path):
    x = resumed(name, near, tmp_path)
    assert abs((x[:, 0] < 0).double().mean() - 0.782) < share_tolerance(0.782, DRAWS)


def test_a_run_with_a_rotation_goes_on(tmp_path):
    squares = resumed("rotated", rotated, tmp_path)[..., 0].square().sum(1)
    assert abs(squares.mean() - 60) < SIGMAS * (2 * 120 / DRAWS) ** 0.5


def predictions(posterior, likelihood):
    scores = posterior.predict(X).log_prob(TARGETS[likelihood])
    return torch.stack([scores, *posterior.uncertainty(X), posterior.outputs(X)[0, :, 0]])


@pytest.mark.parametrize("likelihood", TARGETS)
def test_a_saved_posterior_predicts_what_it_did(likelihood):
    posterior = load_posterior(FOLDER / f"{likelihood}.pt", module(1 + (likelihood != "gaussian")))
    expected = torch.load(FOLDER / "predictions.pt", weights_only=True)[likelihood]
    torch.testing.assert_close(predictions(posterior, likelihood), expected, rtol=1e-3, atol=1e-4)


def test_a_finished_fit_is_read_back_from_its_checkpoints(tmp_path):
    shutil.copytree(FOLDER / "fit", tmp_path, dirs_exist_ok=True)
    sweeps = []
    posterior = fit("categorical", checkpoint=tmp_path / "fit.pt", hooks=[sweeps.append])
    assert not sweeps
    saved = load_posterior(FOLDER / "categorical.pt", module(2))
    torch.testing.assert_close(posterior.samples, saved.samples)
