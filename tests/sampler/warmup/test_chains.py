"""Ordinary Pyro models that are too large for a mixture of Gaussians."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import MCMC
from torch_bdl.sampler.warmup.chains import stages as chains
from torch_bdl.sampler.warmup.chains.descent import Descent
from torch_bdl.sampler.warmup.chains.stages import Tapering
from torch_bdl.sampler.warmup.chains.tuning import trajectory_steps

from torch_bdl import BirthDeathLangevin
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.stage import Context, Settings
from torch_bdl.sampler.sweep import Findings, Tuning
from torch_bdl.target import build_target

DIM = chains.MIXTURE_DIM + 1

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(chains, "DESCENT_STEPS", 300)
    monkeypatch.setattr(chains, "MAX_STEPS", 32)


def run(model, draws=640, warmup=100, **options):
    kernel = BirthDeathLangevin(model, **{"num_particles": 16} | options)
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples(), kernel.report()


def standard(x):
    return x.square().sum(1) / 2, x


def test_scales_four_decades_apart_and_far_from_the_start_are_learnt():
    sd = torch.logspace(-2, 2, DIM)

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(DIM), 1e4).to_event(1))
        pyro.sample("y", dist.Normal(x, sd).to_event(1), obs=torch.full((DIM,), 50.0))

    samples, report = run(model)
    z = (samples["x"] - 50) / sd
    assert z.mean(0).abs().max() < 5 / 320**0.5  # at an ESS of half the draws
    assert float(z.square().mean()) == pytest.approx(1, abs=0.015)
    assert not any("separate" in warning or "R-hat" in warning for warning in report.warnings)


def test_a_centred_hierarchy_does_not_collapse_into_its_funnel(brief):
    y = 3.25**0.5 * torch.randn(DIM)

    def model():
        tau = pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("groups", DIM):
            pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(0, tau)), 1), obs=y)

    grid = torch.linspace(1, 2, 500)
    log_density = dist.Normal(0, (1 + grid**2).sqrt()).log_prob(y.unsqueeze(1)).sum(0)
    weights = (log_density + dist.HalfCauchy(5.0).log_prob(grid)).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()
    tau = run(model)[0]["tau"]
    assert abs(tau.mean() - mean) < 4 * sd / 200**0.5
    assert float(tau.std() / sd) == pytest.approx(1, abs=4 / 400**0.5)


def test_two_modes_that_cannot_be_weighed_are_warned_of(brief):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(DIM), 3).to_event(1))
        pyro.factor("f", torch.logaddexp(-(x - 2).square().sum() / 2, -(x + 2).square().sum() / 2))

    _, report = run(model, draws=64)
    assert chains.SEPARATED in report.warnings


def test_walls_are_respected(brief):
    def model():
        pyro.sample("x", dist.HalfNormal(torch.ones(DIM)).to_event(1))

    x = run(model, draws=64, warmup=60, num_particles=4, boundaries="reflect")[0]["x"]
    assert x.min() >= 0
    assert float(x.mean()) == pytest.approx((2 / torch.pi) ** 0.5, abs=0.04)


@pytest.mark.parametrize("warmup", [0, 1, 5])
def test_too_short_a_warm_up_gives_draws_and_a_warning(warmup, monkeypatch):
    monkeypatch.setattr(chains, "DESCENT_STEPS", 20)
    samples, report = run(
        lambda: pyro.sample("x", dist.Normal(torch.zeros(DIM), 1).to_event(1)), 16, warmup
    )
    assert samples["x"].isfinite().all()
    assert any("warm-up was too short" in warning for warning in report.warnings)


def test_the_descent_ends_in_the_typical_set_and_not_at_the_peak(generator):
    start = Ensemble.at(10 + torch.randn(8, 200), standard)
    descent = Descent.begin(start, torch.full((200,), 0.1), 1000)
    end, descent = descent.moved(start, standard, 1000, None, generator)
    assert 0.7 < end.positions.square().mean() < 1.6  # A metric that adapts is not exact.


@given(st.floats(0.05, 0.3))
def test_a_gaussians_trajectory_is_a_quarter_of_its_period(step_size):
    start = Ensemble.at(torch.randn(4, 1000), standard)
    strides = torch.full((4, 1000), step_size)
    steps = trajectory_steps(
        start, standard, strides, 100, torch.Generator().manual_seed(1_000_003)
    )
    assert steps * step_size == pytest.approx(torch.pi / 2, abs=step_size + 0.15)


def test_a_networks_trajectories_shorten_as_its_draws_mount_up(seed):
    context = Context(
        build_target(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), None, (), {}), Settings(4)
    )
    start = Ensemble.at(torch.randn(4, 1), context.potential)
    tuning, lengths = Tuning("kinetic", None, torch.full((4,), 0.1), 256), []
    for sweeps in (0, 49, 99, 5000):
        context.begin(seed, sweeps, 0, 0)
        Tapering(start, tuning, Findings(), sweeps).advance(context)
        lengths.append(context.gradients // 4)
    assert lengths == [256, 256, 128, 32]
