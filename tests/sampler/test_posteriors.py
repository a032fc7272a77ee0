"""The defaults, on posteriors that are each hard in a different way."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import targets
from tests.running import SIGMAS, assert_lopsided, lopsided, sample, share_tolerance

DRAWS = 10_000


@pytest.mark.parametrize("name", targets.TARGETS)
def test_the_defaults_find_the_modes_their_weights_and_the_evidence(name):
    known = targets.TARGETS[name]()
    kernel, samples = sample(known.model, DRAWS)
    report, x = kernel.report(), samples["x"]

    shares = torch.bincount(known.label(x), minlength=len(known.weights)) / DRAWS
    for share, weight in zip(shares.tolist(), known.weights.tolist(), strict=True):
        assert abs(share - weight) <= share_tolerance(weight, DRAWS)
    deviations = (x.double() - known.mean) / known.sd
    assert (deviations.mean(0).abs() < SIGMAS * math.sqrt(2 / DRAWS)).all()
    squares = deviations.square()
    spread = squares.std(0) if known.kurtosis is None else (known.kurtosis - 1).sqrt()
    assert ((squares.mean(0) - 1).abs() < SIGMAS * spread * math.sqrt(3 / DRAWS)).all()
    assert len(report.modes) == len(known.weights)
    reported = torch.tensor([mode.weight for mode in report.modes])
    for share, weight in zip(*(w.sort().values for w in (reported, known.weights)), strict=True):
        assert abs(share - weight) <= share_tolerance(weight, DRAWS) + 1e-6
    # The 0.002 allows for rounding, and for far tails that no offspring reached.
    limit = min(0.05, SIGMAS * report.log_evidence_error + 0.002)
    assert abs(report.log_evidence - known.log_evidence) < limit


def test_all_24_orderings_of_four_components_have_one_weight():
    _, samples = sample(targets.mixture_posterior(4), 5120)
    shares = targets.ordering_shares(samples["mean"])
    assert (shares - 1 / 24).abs().max() < share_tolerance(1 / 24, 5120)
    # Relabelling at random makes any draws pass that. Each mean has 40 rows of sd 1.
    means = samples["mean"].sort(1).values
    assert means.median(0).values == pytest.approx([0, 5, 10, 15], abs=SIGMAS / math.sqrt(40))


def test_a_start_in_the_lighter_mode_is_corrected_in_100_dimensions():
    start = torch.randn(256, 100)
    start[:243] *= 0.5
    start[:, 0] += torch.where(torch.arange(256) < 243, -8, 8)
    _, samples = sample(targets.two_modes(100).model, initial_particles={"x": start})
    assert abs((samples["x"][:, 0] < 0).double().mean() - 0.3) < share_tolerance(0.3, 2560)


def test_explorers_left_far_up_a_hierarchys_funnel_do_not_spoil_its_fit():
    y = 2.2 * torch.randn(200)

    def model():
        scale = pyro.sample("scale", dist.HalfCauchy(2.0))
        z = pyro.sample("z", dist.Normal(torch.zeros(200), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(scale * z, 1.0).to_event(1), obs=y)

    grid = torch.linspace(1, 4, 1000)
    marginal = dist.Normal(0.0, (1 + grid**2).sqrt()).log_prob(y.unsqueeze(1)).sum(0)
    weights = (marginal + dist.HalfCauchy(2.0).log_prob(grid)).softmax(0)
    mean = weights @ grid
    z = (sample(model)[1]["scale"] - mean) / (weights @ (grid - mean) ** 2).sqrt()
    assert abs(z.mean()) < SIGMAS * math.sqrt(2 / 2560)
    assert abs(z.std() - 1) < SIGMAS * math.sqrt(1 / 2560)


def test_exploring_finds_a_mode_that_the_initial_particles_are_not_in():
    start = {"x": torch.full((256,), 4.0), "scale": torch.ones(256)}
    assert_lopsided(sample(lopsided, initial_particles=start, explore=True)[1])


def test_a_start_with_all_particles_identical_recovers():
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(2), torch.tensor([1e-3, 1e3])).to_event(1))

    _, samples = sample(model, initial_particles={"x": torch.ones(128, 2)})
    ratio = samples["x"].std(0) / torch.tensor([1e-3, 1e3])
    assert (ratio - 1).abs().max() < SIGMAS / math.sqrt(2560)


@pytest.mark.parametrize(
    "options",
    [
        {"dynamics": "mala"},
        {"dynamics": None},
        {"step_size": 0.3},
        {"bandwidth": 0.3},
        {"bandwidth": 2.0},
        {"num_particles": 9},
    ],
    ids=str,
)
def test_the_law_is_right_whatever_the_exact_settings(options):
    assert_lopsided(sample(lopsided, **options)[1])


@pytest.mark.parametrize("options", [{"dynamics": "tamed_ula"}, {"birth_death": "clock"}], ids=str)
def test_approximate_settings_learn_their_sizes_and_say_what_they_are(options):
    kernel, samples = sample(lopsided, 1280, **options)
    wide = samples["x"][samples["x"] > 0]
    assert abs(wide.mean() - 4) < SIGMAS / math.sqrt(128)
    assert abs(wide.std() - 1) < SIGMAS / math.sqrt(2 * 128)
    assert abs(len(wide) / 1280 - 0.7) < share_tolerance(0.7, 256)
    assert any("approximate" in note for note in kernel.report().notes)


def test_a_region_of_nan_is_refused_counted_and_leaves_the_law_right():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("nan below -1", 0 * (x + 1).sqrt())

    kernel, samples = sample(model)
    share = (0.5 - 0.1587) / (1 - 0.1587)
    assert samples["x"].min() > -1
    assert abs((samples["x"] < 0).double().mean() - share) < share_tolerance(share, 2560)
    assert kernel.report().non_finite > 0
