import math

import arviz
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.running import SIGMAS
from torch_bdl.core.evidence import ImportanceWeights
from torch_bdl.report.estimates import estimate
from torch_bdl.report.ledger import MAX_BLOCKS, MAX_POINTS, Curve, Ledger, entered
from torch_bdl.run.stored.schema import read, write


def ledger_of(draws):
    """draws: (length, chains, values)."""
    ledger = None
    for sweep, values in enumerate(draws):
        ledger = entered(ledger, sweep, values, values[:, 0], torch.ones(len(values), 1))
    return ledger


def autoregression(correlation, length, chains=256):
    draws = torch.randn(length, chains, 1)
    for t in range(1, length):
        draws[t] = correlation * draws[t - 1] + math.sqrt(1 - correlation**2) * draws[t]
    return draws


@given(st.integers(2, 150), st.floats(-1e6, 1e6))
def test_the_ledger_has_the_moments_of_any_number_of_draws_in_bounded_space(length, offset):
    draws = offset + torch.randn(length, 3, 2, generator=torch.Generator().manual_seed(0)).double()
    ledger = read(write(ledger_of(draws)), Ledger, torch.device("cpu"))
    estimates, (early, late) = estimate(ledger), ledger.halves()
    assert len(ledger.blocks) <= MAX_BLOCKS
    assert early.count + late.count == length <= 3 * min(early.count, late.count)
    assert torch.allclose(estimates.mean[:2], draws.mean((0, 1)))
    assert torch.allclose(estimates.sd[:2], draws.std((0, 1)))


@given(st.integers(1, 2000))
def test_a_curve_stays_short_and_keeps_a_straight_line(length):
    curve = Curve()
    for sweep in range(length):
        curve = curve.added(sweep, 3.0 * sweep)
    assert len(curve.sums) <= MAX_POINTS
    assert all(value == pytest.approx(3 * sweep) for sweep, value in curve.points())


@pytest.mark.filterwarnings("ignore:More chains")
@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.8])
def test_ess_r_hat_and_error_agree_with_arviz(correlation):
    draws = autoregression(correlation, 128)
    estimates, chains = estimate(ledger_of(draws)), draws[..., 0].T.numpy()
    ess, noise = draws.numel() / estimates.time[0], SIGMAS * math.sqrt(2 / 255)
    assert ess == pytest.approx(arviz.ess(chains, method="mean"), rel=noise)
    assert estimates.sd[0] / ess.sqrt() == pytest.approx(arviz.mcse(chains), rel=noise / 2)
    assert estimates.r_hat[0] == pytest.approx(arviz.rhat(chains, method="split"), abs=1e-5)


def test_chains_that_stay_apart_have_a_long_time_although_each_is_white_noise():
    draws = torch.randn(100, 256, 1) + 0.5 * torch.randn(256, 1)
    # A fifth of the variance never decays, so the time is 1 + 99 / 5.
    time = estimate(ledger_of(draws)).time[0]
    assert time == pytest.approx(20.8, rel=SIGMAS * math.sqrt(2 / 255))


def test_a_drift_is_told_from_noise():
    draws = autoregression(0.0, 40)
    assert estimate(ledger_of(draws + torch.linspace(0, 0.5, 40).view(-1, 1, 1))).drift[0] > 0.1
    assert estimate(ledger_of(draws - draws.mean(1, keepdim=True))).drift[0] == 0


def test_the_evidence_is_withheld_when_one_weight_dominates():
    even = ImportanceWeights.of(0.3 * torch.randn(5000), None)
    log_evidence, error = even.log_evidence()
    assert abs(log_evidence - 0.3**2 / 2) < SIGMAS * error
    assert ImportanceWeights.of(torch.tensor([8.0]), even).log_evidence() is None
    assert ImportanceWeights.of(torch.full((500,), -math.inf), None).log_evidence() is None


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_tail_ess_is_that_of_arviz(correlation):
    draws = autoregression(correlation, 100)
    theirs = arviz.ess(draws[..., 0].T.numpy(), method="tail")
    # The tails begin at quantiles of 256 draws, and the time comes from 256 chain means.
    assert 25_600 / estimate(ledger_of(draws)).tail_time[0] == pytest.approx(theirs, rel=0.45)


def test_particles_that_stay_in_a_tail_lower_the_tail_ess_most():
    draws = torch.randn(100, 256, 1).clamp(max=1.5)
    draws[:, :8] = 2.0
    estimates = estimate(ledger_of(draws))
    assert estimates.tail_time[0] > 3 * estimates.time[0]
