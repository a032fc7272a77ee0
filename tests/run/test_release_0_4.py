"""Files that release 0.4 wrote. They must open in every later one, and never change.

Each run was saved in float32 by the function of its name, after 64 draws. `warm_up.pt` is a run of
`angle` that was stopped after 50 sweeps. The folder `fit` holds the checkpoints and the plan of the
posterior `timed`.
"""

import math
import shutil

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

from tests.run.test_format2 import FIXTURES, TARGETS, X, module, running
from tests.running import SIGMAS, finish, share_tolerance
from torch_bdl import AutoMCMC, BirthDeathLangevin, Posterior, fit_network, load_posterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")

FOLDER, DRAWS = FIXTURES / "release_0_4", 640
Y, LABELS = TARGETS["gaussian"], TARGETS["categorical"]


def angle_model():
    x = pyro.sample("x", dist.Uniform(-math.pi, math.pi))
    pyro.factor("near_pi", -8 * x.cos())


angle = running(angle_model)


@running
def effects():
    """Correlated effects, and effects that trade off with an intercept. x keeps its prior."""
    pyro.sample("x", dist.Normal(0.0, 1.0))
    level = pyro.sample("level", dist.Normal(0.0, 5.0))
    scales = pyro.sample("scales", dist.LogNormal(torch.zeros(3), 1.5).to_event(1))
    with pyro.plate("groups", 6):
        pairs = dist.MultivariateNormal(torch.zeros(2), scale_tril=scales[:2].diag())
        pyro.sample("pairs", pairs)
        shifts = pyro.sample("shifts", dist.Normal(0.0, scales[2]))
        pyro.sample("y", dist.Normal(level + shifts, 0.125), obs=torch.arange(6.0) / 16)


def two_sides(others):
    """A model whose x is positive with probability 0.7, with a density `others(x, z)` for z."""

    def model():
        sides = dist.Normal(torch.tensor([-3.0, 3.0]), 0.5)
        mixture = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), sides)
        others(pyro.sample("x", mixture))

    def run(path, draws, **options):
        kernel = BirthDeathLangevin(model, symmetry=False, checkpoint=path, **options)
        return finish(kernel, draws)

    return run


@two_sides
def offspring(x):
    pyro.sample("z", dist.Gumbel(x / 2 * (-1) ** torch.arange(100), 1.0).to_event(1))


@two_sides
def population(x):
    prior = dist.Normal(torch.zeros(15), 2.0).to_event(1)
    z = pyro.sample("z", prior)
    ridge = dist.Normal(1.5 * (2 * torch.cat([x[None], z[:-1]])).sin(), 0.4)
    pyro.factor("ridge", ridge.log_prob(z).sum() - prior.log_prob(z))


def resumed(name, run, folder):
    """Return x and the report, once it is clear that the run went on from what was stored."""
    path, sweeps = shutil.copy(FOLDER / f"{name}.pt", folder), []
    stored = torch.load(path, weights_only=True)
    kept = torch.load(FOLDER / "draws.pt").get(name, torch.empty(0))
    mcmc = run(path, DRAWS + len(kept), hooks=[sweeps.append])
    x = mcmc.get_samples()["x"]
    assert sweeps[0].index == stored["progress"]["sweeps"] > 0
    assert name == "warm_up" or {sweep.phase for sweep in sweeps} == {"sample"}
    torch.testing.assert_close(x[: len(kept)], kept)
    return x, mcmc.kernel.report()


@pytest.mark.parametrize("name", ["warm_up", "angle"])
def test_a_run_with_joined_ends_goes_on(name, tmp_path):
    x, _ = resumed(name, angle, tmp_path)
    assert abs((x > 0).double().mean() - 0.5) < share_tolerance(0.5, len(x))
    assert x.abs().median() > 2.7


def test_a_run_with_recentred_effects_goes_on(tmp_path):
    x, report = resumed("effects", effects, tmp_path)
    assert abs(x.mean()) < SIGMAS * (2 / len(x)) ** 0.5
    assert "centred" in str(report)


@pytest.mark.parametrize(
    ("run", "name", "words"),
    [(offspring, "offspring", "anneals each"), (population, "population", "populations")],
    ids=["offspring", "population"],
)
def test_an_annealed_run_goes_on(run, name, words, tmp_path):
    x, report = resumed(name, run, tmp_path)
    assert any(words in note for note in report.notes)
    assert abs(x.mean() - 1.2) < SIGMAS * x.std() / float(report.ess["x"]) ** 0.5


def automatic(path, ess):
    mcmc = AutoMCMC(BirthDeathLangevin(angle_model, checkpoint=path), ess, disable_progbar=True)
    mcmc.run()
    return mcmc


def test_a_converged_run_is_extended(tmp_path):
    kept = torch.load(FOLDER / "draws.pt")["automatic"]
    mcmc = automatic(shutil.copy(FOLDER / "automatic.pt", tmp_path), 3000)
    assert torch.isin(kept, mcmc.get_samples()["x"]).all()
    assert mcmc.kernel.report().ess["x"] >= 3000 > len(kept)


def own_likelihood():
    log_sd = nn.Parameter(torch.zeros(()))
    return lambda means: torch.distributions.Normal(means[..., 0], log_sd.exp())


def fitted(y, likelihood, outputs=1, **options):
    options = {"effort": 0.02, "disable_progbar": True} | options
    return fit_network(module(outputs), (X, y), likelihood, **options)


def timed(folder, **options):
    return fitted(Y, "gaussian", max_seconds=600, checkpoint=folder / "fit.pt", **options)


def members():
    weights = [module(2).state_dict() for _ in range(2)]
    weights[1]["2.bias"] += torch.tensor([0.25, 0.0])
    return Posterior.from_weights(module(2), weights, (X, LABELS), "categorical")


# Each posterior's targets, the module's outputs, and how it was made.
POSTERIORS = {
    "timed": (Y, 1, timed),
    "student_t": (Y, 1, lambda: fitted(Y, "student_t")),
    "negative_binomial": (Y.round(), 1, lambda: fitted(Y.round(), "negative_binomial")),
    "weighted": (LABELS, 2, lambda: fitted(LABELS, "categorical", 2, class_weights=[1.0, 3.0])),
    "own": (Y - 53, 1, lambda: fitted(Y - 53, own_likelihood())),
    "members": (LABELS, 2, members),
}


def predictions(posterior, y):
    return torch.stack([posterior.predict(X).log_prob(y), posterior.outputs(X)[0, :, 0]])


@pytest.mark.parametrize("name", POSTERIORS)
def test_a_saved_posterior_predicts_what_it_did(name):
    y, outputs, _ = POSTERIORS[name]
    likelihood = own_likelihood() if name == "own" else None
    posterior = load_posterior(FOLDER / f"{name}.pt", module(outputs), likelihood)
    expected = torch.load(FOLDER / "predictions.pt", weights_only=True)[name]
    torch.testing.assert_close(predictions(posterior, y), expected, rtol=1e-3, atol=1e-4)


def test_a_finished_fit_with_a_plan_is_read_back_from_its_checkpoints(tmp_path):
    shutil.copytree(FOLDER / "fit", tmp_path, dirs_exist_ok=True)
    sweeps = []
    posterior = timed(tmp_path, hooks=[sweeps.append])
    assert not sweeps
    saved = load_posterior(FOLDER / "timed.pt", module(1))
    torch.testing.assert_close(posterior.samples, saved.samples)
