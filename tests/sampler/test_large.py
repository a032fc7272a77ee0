"""Ordinary Pyro models of many dimensions."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import large
from tests.running import SIGMAS, model_target, sample, share_tolerance
from torch_bdl.warmup import effort

DIM = 1025


def test_scales_four_decades_apart_and_far_from_the_start_are_learnt():
    sd = torch.logspace(-2, 2, DIM)

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(DIM), 1e4).to_event(1))
        pyro.sample("y", dist.Normal(x, sd).to_event(1), obs=torch.full((DIM,), 50.0))

    kernel, samples = sample(model, 640, num_particles=32)
    z = (samples["x"] - 50) / sd
    assert z.mean(0).abs().max() < 5 / 320**0.5  # at an ESS of half the draws
    assert float(z.square().mean()) == pytest.approx(1, abs=0.015)
    assert not any("R-hat" in warning for warning in kernel.report().warnings)


@pytest.mark.parametrize(
    "exact", [large.state_space(400), large.regression(100, 300)], ids=["states", "regression"]
)
def test_a_model_with_unknown_scales_matches_its_exact_answer(exact):
    shift, stretch = large.errors(exact, sample(exact.model)[1])
    assert shift < SIGMAS * math.sqrt(3 / 2560)
    assert stretch < SIGMAS * math.sqrt(3 / 2560)


def test_two_modes_are_weighed_in_a_thousand_dimensions():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(DIM), 3).to_event(1))
        right, left = (-(x - centre).square().sum() / 2 for centre in (2, -2))
        pyro.factor("f", torch.logaddexp(right + math.log(3), left))

    x = sample(model, 1024, num_particles=64)[1]["x"]
    assert abs((x.mean(1) > 0).double().mean() - 0.75) < share_tolerance(0.75, 1024)


def test_walls_are_respected():
    def model():
        pyro.sample("x", dist.HalfNormal(torch.ones(40)).to_event(1))

    x = sample(model, 320, 100, num_particles=32, boundaries="reflect")[1]["x"]
    assert x.min() >= 0
    assert float(x.mean()) == pytest.approx((2 / math.pi) ** 0.5, abs=SIGMAS / (40 * 160) ** 0.5)


@pytest.mark.parametrize("warmup", [0, 1, 5])
def test_too_short_a_warm_up_gives_draws_and_a_warning(warmup):
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(DIM), 1).to_event(1))

    kernel, samples = sample(model, 16, warmup, num_particles=16)
    assert samples["x"].isfinite().all()
    assert any("warm-up was too short" in warning for warning in kernel.report().warnings)


def test_an_expensive_gradient_gets_fewer_particles():
    targets = [model_target(large.logistic(rows).model) for rows in (100, 100_000)]
    assert [effort.default_particles(target) for target in targets] == [256, 32]
