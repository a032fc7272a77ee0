"""Whole runs, their reports and predictions, with a stand-in for a GPU."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

from tests.running import finish, model_target, sample, share_tolerance
from tests.two_devices import two_devices
from tests.warmup.test_anneal import SMALL
from torch_bdl import (
    BayesianNetwork,
    BirthDeathLangevin,
    fit_network,
    load_posterior,
    plots,
    sample_discrete,
    to_arviz,
)
from torch_bdl.core.centring import Centring, Intercepts
from torch_bdl.target.state import private_rng
from torch_bdl.warmup import anneal

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_bdl.SamplingWarning", "error:The model cannot be batched"
)


def test_control_the_stand_in_refuses_a_mix():
    with two_devices() as device, pytest.raises(RuntimeError, match="two devices"):
        torch.ones(2, device=device) + torch.ones(2)


@pytest.mark.parametrize("prior_too", [False, True])
def test_the_readmes_model_runs_with_its_data_on_another_device(prior_too, tmp_path):
    def model(y):
        x = pyro.sample("x", dist.Normal(y.new_ones(()) if prior_too else 1.0, 3.0))
        pyro.sample("y", dist.Normal(x**2, 0.5), obs=y)

    with two_devices() as device:
        y, files = (
            torch.tensor(9.0, device=device),
            {"checkpoint": tmp_path / "a.pt", "log_dir": tmp_path},
        )
        kernel = BirthDeathLangevin(model, **files)
        samples = (mcmc := finish(kernel, 1024, args=[y])).get_samples()
        assert abs((samples["x"] > 0).double().mean() - 0.66) < share_tolerance(0.66, 1024)
        assert len(kernel.report().modes) == len(kernel.assign_modes(samples).unique()) == 2
        assert "Log evidence" in str(kernel.report())
        plots.pairs(kernel, samples)
        to_arviz(mcmc, log_likelihood=True)
        assert torch.equal(sample(model, 1024, args=[y], **files)[1]["x"], samples["x"])


def test_a_mixture_is_folded_and_relabelled_there():
    def model(y):
        with pyro.plate("components", 3):
            scale = pyro.sample("scale", dist.LogNormal(y.new_zeros(()), 0.3))
            means = pyro.sample("means", dist.Normal(y.new_zeros(()), 5.0))
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Categorical(y.new_ones(3)))
            pyro.sample("y", dist.Normal(means[z], scale[z]), obs=y)

    with two_devices() as device:
        y = (torch.arange(30) % 3 * 6.0 - 6 + torch.randn(30)).to(device)
        kernel, samples = sample(model, 512, 200, [y])
        assert "6 relabellings" in str(kernel.report())
        assert kernel.relabel(samples)["means"].std(0).max() < 1
        assert sample_discrete(model, samples, y)["z"].device == device
        plots.components(kernel, samples)


@pytest.mark.parametrize("likelihood", ["gaussian", "categorical"])
def test_a_network_is_fitted_saved_and_predicts_there(likelihood, tmp_path):
    x = torch.randn(120, 2)
    y = 9 + x if likelihood == "gaussian" else (x[:, 0] > 0).long()
    with two_devices() as device:
        module = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2))
        for part in module[::2]:
            part.weight, part.bias = (
                nn.Parameter(p.detach().to(device)) for p in (part.weight, part.bias)
            )
        posterior = fit_network(module, (x, y), likelihood, effort=0.005, disable_progbar=True)
        posterior.save(tmp_path / "fit.pt")
        loaded = load_posterior(tmp_path / "fit.pt", module)
        assert loaded.predict(x).log_prob(y.to(device)).device == device
        assert loaded.uncertainty(x).epistemic.device == device
        plots.reliability(loaded.predict(x), y)
        model = BayesianNetwork(module, likelihood, batch_size=60)
        samples = sample(model, 8, 1, [x, y], explore=False)[1]
        assert model.predict(samples, x).sample().device == device


def test_a_population_is_annealed_there(set_number, monkeypatch):
    def model(y):
        x = pyro.sample("x", dist.Normal(y.new_zeros(6), 1.5).to_event(1))
        pyro.sample("y", dist.Normal(x[1:] - (2 * x[:-1]).sin(), 0.5).to_event(1), obs=y)

    for name, value in (SMALL | {"first_population": 256, "rough_acceptance": 1.0}).items():
        set_number(name, value)
    monkeypatch.setattr(anneal, "is_due", lambda *_: True)
    monkeypatch.setattr(anneal, "is_rough", lambda *_: True)
    set_number("unseen_limit", -1.0)
    monkeypatch.setattr(anneal, "_misses_a_peak", lambda *_: False)
    with two_devices() as device:
        kernel, samples = sample(model, 256, args=[torch.zeros(5, device=device)], symmetry=False)
        assert any("populations" in note for note in kernel.report().notes)
        assert samples["x"].device == device


def test_a_hierarchy_is_recentred_there():
    def model(levels, y):
        intercept = pyro.sample("intercept", dist.Normal(y.new_zeros(()), 5.0))
        scale = pyro.sample("scale", dist.LogNormal(y.new_zeros(()), 1.0))
        effects = pyro.sample("effects", dist.Normal(0.0, scale).expand([3]).to_event(1))
        pyro.sample("y", dist.Normal(intercept + effects[levels], 1.0).to_event(1), obs=y)

    with two_devices() as device:
        base = model_target(model, (torch.arange(6) % 3).to(device), torch.randn(6, device=device))
        x = base.draw_start(4, torch.Generator(device).manual_seed(0))
        ones = x.new_ones(3)
        intercepts = Intercepts(base.hierarchy(x).intercepts, ones[:1], -ones[None, :1], ones[None])
        framed = base.in_frame(False, Centring(ones, ones, ones, intercepts))
        z = framed.from_base(x)
        assert framed(z)[1].device == device
        assert torch.allclose(framed.to_base(z), x, atol=1e-3)


def test_a_gpus_generator_is_seeded_and_restored(monkeypatch):
    generator = torch.Generator().manual_seed(1)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "default_generators", (generator,))
    before = generator.get_state()
    with private_rng(7):
        assert generator.initial_seed() == 7
    assert torch.equal(generator.get_state(), before)
