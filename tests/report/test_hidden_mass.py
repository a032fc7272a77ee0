"""A run that cannot resolve a site, or that misses a peak, says so."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.running import SIGMAS, sample, share_tolerance
from torch_bdl.core.evidence import Bridge, ImportanceWeights

DATE = 2_459_123.37


def dated(prior, sd, dtype):
    def model():
        pyro.sample("noise", dist.Normal(0.0, 1.0))
        date = pyro.sample("date", prior)
        seen = torch.full((4,), DATE, dtype=dtype)
        pyro.sample("seen", dist.Normal(seen - date, 2 * sd).to_event(1), obs=0 * seen)

    return model


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("prior", [dist.Normal(DATE, 1.0), dist.Uniform(DATE - 9, DATE + 9)])
def test_a_site_too_narrow_for_its_own_dtype_is_named(prior, dtype):
    report = sample(dated(prior, 0.05, dtype), 512)[0].report()
    assert any("['date'] differ by no more than rounding" in each for each in report.warnings)
    assert report.log_evidence is None


def test_a_site_that_spans_several_roundings_is_right():
    kernel, draws = sample(dated(dist.Normal(DATE, 100.0), 2.0, torch.float64))
    assert not kernel.report().warnings
    assert abs(draws["date"].double().std() / 2 - 1) < SIGMAS / 2560**0.5


def test_constant_entries_have_not_collapsed():
    assert not sample(lambda: pyro.sample("x", dist.LKJCholesky(3)))[0].report().warnings


def raised_box(half_width, height):
    def model():
        x = pyro.sample("x", dist.Uniform(-1.0, 1.0).expand([4]).to_event(1))
        pyro.factor("fit", math.log(height) * (x.abs().amax() < half_width))

    return model


@pytest.mark.parametrize(("half_width", "height"), [(0.15, 1e4), (0.1, 1e4), (0.02, 1e8)])
def test_a_small_plateau_gets_its_weight_or_a_warning(half_width, height):
    kernel, draws = sample(raised_box(half_width, height), 10_000, max_tree_depth=3)
    weight = 1 / (1 + (half_width**-4 - 1) / height)
    share = (draws["x"].abs().amax(1) < half_width).double().mean()
    assert kernel.report().warnings or abs(share - weight) < share_tolerance(weight, 10_000)


def test_a_peak_on_a_floor_that_no_start_can_feel_is_warned_of():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(6), 1.0).to_event(1))
        pyro.factor("fit", (60 - (x - 2).square().sum() / 1e-4).logaddexp(torch.tensor(0.0)))

    assert "likelihood is flat" in " ".join(sample(model)[0].report().warnings)


@pytest.mark.parametrize("term", [lambda x: torch.tensor(-3.0), lambda x: 0 * x])
def test_a_likelihood_that_ignores_the_sites_is_not_called_flat(term):
    def model():
        pyro.factor("constant", term(pyro.sample("x", dist.Normal(0.0, 1.0))))

    assert not any("flat" in warning for warning in sample(model, 512)[0].report().warnings)


@pytest.mark.parametrize(("heavy_particles", "reached"), [(1, False), (3, False), (20, True)])
def test_a_heavy_offspring_is_no_alarm_where_the_local_move_goes_too(heavy_particles, reached):
    offspring, particles = torch.zeros(1, 256), torch.zeros(1, 256)
    offspring[0, 0], particles[0, :heavy_particles] = 6.0, 6.5
    weights = ImportanceWeights.of(offspring[0], None)
    assert weights.is_within_reach(Bridge.of(offspring, particles, None)) == reached
