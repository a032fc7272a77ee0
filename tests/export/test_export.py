"""These tests run under ArviZ 0.23 and ArviZ 1."""

import math

import arviz
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc import api
from pyro.infer.mcmc.util import initialize_model

from tests.running import MP_CONTEXT, SIGMAS, finish, lopsided
from torch_bdl import BayesianNetwork, BirthDeathLangevin, to_arviz
from torch_bdl.export.chains import chain_indices

pytestmark = pytest.mark.filterwarnings("ignore")
X = torch.linspace(-1, 1, 12)
Y = 2 * X + 0.3 * (7 * X).sin()


def line(slope_sd=3.0):
    slope = pyro.sample("slope", dist.Normal(0.0, slope_sd))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    with pyro.plate("rows", len(X)):
        mean = pyro.deterministic("mean", slope * X)
        pyro.sample("y", dist.Normal(mean, noise), obs=Y)


def brief(model=None, args=(), draws=16, **options):
    """A run too short to converge."""
    kernel = BirthDeathLangevin(model, num_particles=8, explore=False, symmetry=False)
    return finish(kernel, draws, 3, args, **options)


def tensors(group):
    return {name: torch.tensor(group[name].values).flatten(0, 1) for name in group.data_vars}


def assert_lp_is_pyros(data, model, *args):
    _, potential_fn, transforms, _ = initialize_model(model, args)
    draws, lp = tensors(data.posterior), tensors(data.sample_stats)["lp"]
    for index in (0, 5, -1):
        free = {site: to(draws[site][index]) for site, to in transforms.items()}
        assert float(lp[index]) == pytest.approx(-float(potential_fn(free)), rel=1e-4, abs=1e-3)


def test_arviz_summarises_plots_and_compares():
    matplotlib.use("Agg")
    fits = {
        name: finish(BirthDeathLangevin(line, num_particles=8, explore=False), 400, 60, [sd])
        for name, sd in (("sloped", 3.0), ("flat", 0.01))
    }
    exports = {
        name: to_arviz(mcmc, log_likelihood=True, posterior_predictive=True)
        for name, mcmc in fits.items()
    }
    data = exports["sloped"]
    assert set(data.sample_stats.data_vars) == {"lp", "diverging", "mode"}
    assert_lp_is_pyros(data, line)
    assert data.posterior["mean"].dims == data.log_likelihood["y"].dims == ("chain", "draw", "rows")
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "rows")
    assert dict(data.observed_data.sizes) == {"rows": 12}
    draws = tensors(data.posterior)
    torch.testing.assert_close(draws["mean"], draws["slope"][:, None] * X)
    errors = (tensors(data.posterior_predictive)["y"] - draws["mean"]) / draws["noise"][:, None]
    assert abs(errors.std() - 1) < SIGMAS / math.sqrt(2 * errors.numel())

    assert "mean[11]" in arviz.summary(data).index
    arviz.plot_trace(data, var_names=["slope"])
    if arviz.__version__.startswith("0."):
        arviz.plot_ppc(data, num_pp_samples=5)
    else:
        arviz.plot_ppc_dist(data, num_samples=5)
    plt.close("all")
    arviz.loo(data)
    assert list(arviz.compare(exports).index) == ["sloped", "flat"]


def test_each_draw_has_its_mode_and_its_divergence():
    mcmc = finish(BirthDeathLangevin(lopsided, num_particles=32), 330, 200)
    mcmc._diagnostics[0]["divergences"] = [33, 329]
    data = to_arviz(mcmc)
    assert (data.sample_stats["mode"] == (data.posterior["x"] < -1.5)).mean() > 0.99
    assert np.argwhere(data.sample_stats["diverging"].values).tolist() == [[1, 1]]
    mcmc._diagnostics[0]["all divergences listed"] = False
    finish(mcmc.kernel, 32, 3)  # The kernel's report is now of another run.
    assert list(to_arviz(mcmc).sample_stats.data_vars) == ["lp"]


def test_only_replicated_data_use_the_seed():
    mcmc = brief(line)

    def replicated(seed):
        pyro.set_rng_seed(seed)
        to_arviz(mcmc)
        assert torch.equal(torch.get_rng_state(), torch.manual_seed(seed).get_state())
        return to_arviz(mcmc, posterior_predictive=True).posterior_predictive["y"]

    first = replicated(1)
    assert (first == replicated(1)).all()
    assert (first != replicated(2)).all()


def test_chains_in_other_processes_have_no_mode(monkeypatch):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 8)
    data = to_arviz(brief(line, num_chains=2, mp_context=MP_CONTEXT), posterior_predictive=True)
    assert set(data.sample_stats.data_vars) == {"lp", "diverging"}
    assert data.posterior_predictive["y"].shape == (16, 2, 12)
    assert_lp_is_pyros(data, line)


@pytest.mark.parametrize("second", [50.0, -50.0])
def test_chains_in_turn_have_a_mode_only_if_they_found_the_same(monkeypatch, second):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 1)
    centres = [50.0, second]
    mcmc = brief(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), draws=64, num_chains=2)
    mcmc._samples["x"] = torch.randn(2, 64) + torch.tensor(centres).unsqueeze(1)
    assert ("mode" in to_arviz(mcmc).sample_stats) == (second > 0)


def test_a_potential_fn_gives_lp_in_its_own_space():
    def potential_fn(params):
        return params["x"].square().sum() / 2

    kernel = BirthDeathLangevin(potential_fn=potential_fn, num_particles=8, explore=False)
    options = {"initial_params": {"x": torch.zeros(2)}}
    mcmc = finish(kernel, 16, 3, transforms={"x": dist.transforms.ExpTransform().inv}, **options)
    data = to_arviz(mcmc)
    expected = -tensors(data.posterior)["x"].log().square().sum(1) / 2
    torch.testing.assert_close(tensors(data.sample_stats)["lp"], expected)
    with pytest.raises(ValueError, match="posterior_predictive=True needs a model"):
        to_arviz(mcmc, posterior_predictive=True)


def test_save_params_leaves_out_what_needs_every_site():
    mcmc = brief(line, save_params=["slope"])
    data = to_arviz(mcmc)
    assert list(data.posterior.data_vars) == ["slope"]
    assert "lp" not in data.sample_stats
    with pytest.raises(ValueError, match="leave save_params out"):
        to_arviz(mcmc, posterior_predictive=True)


def test_a_network_has_lp_and_replicated_targets():
    network, args = BayesianNetwork(torch.nn.Linear(1, 1)), (X.unsqueeze(1), Y)
    data = to_arviz(brief(network, args), posterior_predictive=True)
    assert_lp_is_pyros(data, network, *args)
    assert data.posterior_predictive["y"].dims[2:] == data.observed_data["y"].dims
    assert data.observed_data["y"].dims[0] == "rows"


def test_particles_from_warm_up_are_exported_without_statistics():
    kernel, mcmc = BirthDeathLangevin(line, num_particles=8), brief(line, draws=8)
    kernel.setup(100)
    mcmc.kernel, mcmc._diagnostics = kernel, [kernel.diagnostics()]
    mcmc._samples = {site: values.unsqueeze(0) for site, values in kernel.particles.items()}
    data = to_arviz(mcmc, posterior_predictive=True)
    assert list(data.sample_stats.data_vars) == ["lp"]
    assert data.posterior_predictive["y"].shape == (8, 1, 12)


def test_plates_name_dimensions_whatever_they_are_called():
    def model():
        with pyro.plate("a/b", 2, dim=-2):
            wide = pyro.sample("wide", dist.Normal(torch.zeros(4), 1.0).to_event(1))
            with pyro.plate("chain", 3):
                total = pyro.deterministic("draw", wide.sum(-1))
                pyro.sample("y", dist.Normal(total, 1.0), obs=torch.zeros(2, 3))
        for name, size in (("x", 5), ("z", 6)):
            with pyro.plate("x"):
                pyro.sample(name, dist.Normal(torch.zeros(size), 1.0))

    data = to_arviz(brief(model), log_likelihood=True, posterior_predictive=True)
    outer = "a/b" if arviz.__version__.startswith("0.") else "a|b"
    assert {name: data.posterior[name].dims[2:] for name in data.posterior.data_vars} == {
        "wide": (outer, "wide_dim_1", "wide_dim_2"),
        "draw_": (outer, "draw__dim_1"),
        "x": ("x_dim",),
        "z": ("x_6",),
    }
    for group in (data.observed_data, data.log_likelihood, data.posterior_predictive):
        assert group["y"].dims[-2:] == (outer, "chain_dim")


@pytest.mark.parametrize(("particles", "first"), [(32, 0), (40, 0), (40, 7)])
def test_the_groups_of_a_population_are_the_chains(particles, first):
    diagnostics = {"particles": particles, "groups": 16, "first particle": first}
    indices = chain_indices([diagnostics], 3 * particles)
    assert indices.shape == (16, 6)
    assert len(indices.unique()) == indices.numel()
    assert ((indices + first) % particles % 16 == torch.arange(16).unsqueeze(1)).all()
