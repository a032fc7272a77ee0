import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch._subclasses import FakeTensorMode

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.clock import IMBALANCE_WARNING, ISOLATION_WARNING, _settle, clock_move

# Standard errors that a mean may be off by: a false alarm once in 150,000 comparisons.
SIGMAS = 4.5


def gaussian(x):
    return x.square().sum(1) / 2, x


def papers_rates(x, bandwidth):
    """β - mean β for V = x²/2, as printed."""
    beta = special.logsumexp(-((x[:, None] - x) ** 2) / (2 * bandwidth**2), axis=1) + x**2 / 2
    return beta - beta.mean()


def literal_step(x, step_size, bandwidth, rng):
    """Algorithm 1's inner loop: each particle in turn, seeing the events before its own."""
    x, rates = x.copy(), papers_rates(x, bandwidth)
    for i in range(len(x)):
        if rng.random() < 1 - math.exp(-abs(rates[i]) * step_size):
            other = rng.choice([j for j in range(len(x)) if j != i])
            victim, parent = (i, other) if rates[i] > 0 else (other, i)
            x[victim] = x[parent]
            rates = papers_rates(x, bandwidth)
    return x


def test_event_counts_match_the_clocks_rates(generator):
    ensemble, step_size, repeats = Ensemble.at(2 * torch.randn(200, 1), gaussian), 0.05, 1000
    rates = papers_rates(ensemble.positions[:, 0].double().numpy(), 0.3)
    rings = -np.expm1(-np.abs(rates) * step_size)
    # A particle survives if its own clock spares it and no duplicating particle picks it.
    spared = np.where(rates < 0, 1 - rings / 199, 1)
    expected = repeats * (1 - np.where(rates > 0, 1 - rings, 1) * spared.prod() / spared)

    deaths, events = torch.zeros(200), 0
    for _ in range(repeats):
        after, outcome = clock_move(ensemble, step_size, 0.3, None, generator)
        deaths += after.positions[:, 0] != ensemble.positions[:, 0]
        events += int(outcome.events)
    assert events == deaths.sum()
    assert abs(events - expected.sum()) < SIGMAS * math.sqrt(expected.sum())
    chi_square = ((deaths.numpy() - expected) ** 2 / (expected * (1 - expected / repeats))).sum()
    assert stats.chi2.sf(chi_square, 200) > 1e-4


def test_one_step_agrees_in_law_with_a_literal_loop_over_particles(generator, seed):
    # The two differ by O(Δt²), here a fraction of the standard error.
    x, step_size, repeats = np.linspace(-1, 3, 20) ** 3 / 9, 0.05, 4000
    ensemble, rng = Ensemble.at(torch.tensor(x).unsqueeze(1), gaussian), np.random.default_rng(seed)

    def summaries(step):
        copies = np.array([(step()[:, None] == x).sum(0) for _ in range(repeats)])
        columns = np.column_stack([copies, copies == 0, copies @ x, (copies == 0).sum(1) == 0])
        return columns.mean(0), columns.var(0) / repeats

    ours, our_variance = summaries(
        lambda: clock_move(ensemble, step_size, 0.3, None, generator)[0].positions[:, 0].numpy()
    )
    loop, loop_variance = summaries(lambda: literal_step(x, step_size, 0.3, rng))
    error = np.sqrt(our_variance + loop_variance)
    assert (np.abs(ours - loop) < SIGMAS * error).all()
    assert np.abs(ours[:20] - 1).max() > 2 * SIGMAS * error[:20].max()


def test_colliding_events_favour_no_particle(generator):
    # All three duplicate at once, so two often claim one victim.
    rings, dies = torch.ones(3, dtype=torch.bool), torch.zeros(3, dtype=torch.bool)
    settled = [_settle(rings, dies, generator) for _ in range(2000)]
    parents = torch.cat([parents[replaced] for parents, replaced in settled])
    assert stats.chisquare(parents.bincount()).pvalue > 1e-4
    assert len(parents) / 2000 == pytest.approx(3 * 0.75, abs=SIGMAS * 0.44 / math.sqrt(2000))


@given(size=st.integers(2, 40), step_size=st.floats(1e-3, 1e3))
def test_the_new_particles_are_whole_copies_of_old_ones(size, step_size):
    before = Ensemble.at(3 * torch.randn(size, 2), gaussian)
    after, outcome = clock_move(before, step_size, 0.5, None, torch.Generator().manual_seed(size))
    assert after.size == size
    assert (after.positions.unsqueeze(1) == before.positions).all(2).any(1).all()
    assert outcome.events == (after.positions != before.positions).any(1).sum()
    torch.testing.assert_close(after, Ensemble.at(after.positions, gaussian))


def test_a_particle_with_infinite_potential_dies_and_spoils_no_other_rate(generator):
    ensemble = Ensemble.at(torch.randn(50, 1), gaussian)
    ensemble.potentials[7] = math.inf
    after, outcome = clock_move(ensemble, 1e-9, 0.5, None, generator)
    assert after.potentials.isfinite().all()
    assert outcome.events == 1


def test_neighbours_across_the_seam_of_a_torus_see_each_other(generator):
    ensemble = Ensemble.at(torch.tensor([[0.01], [0.02], [9.98], [9.99]]), gaussian)
    apart = clock_move(ensemble, 0.1, 0.1, None, generator)[1].isolation
    joined = clock_move(ensemble, 0.1, 0.1, torch.tensor([10.0]), generator)[1].isolation
    assert (apart, joined) == (1, 0)


@pytest.mark.parametrize(("dim", "warns"), [(2, False), (10, True)])
def test_isolation_passes_the_warning_level_as_the_dimension_grows(dim, warns, generator):
    _, outcome = clock_move(Ensemble.at(torch.randn(500, dim), gaussian), 0.1, 0.3, None, generator)
    assert (outcome.isolation > ISOLATION_WARNING) == warns


@pytest.mark.parametrize(("dim", "bandwidth", "warns"), [(2, 0.3, False), (10, 3.0, True)])
def test_imbalance_shows_a_bandwidth_too_wide_for_isolation_to(dim, bandwidth, warns, generator):
    ensemble = Ensemble.at(torch.randn(500, dim), gaussian)
    _, outcome = clock_move(ensemble, 0.1, bandwidth, None, generator)
    assert outcome.isolation < ISOLATION_WARNING
    assert (outcome.imbalance > IMBALANCE_WARNING) == warns


@pytest.mark.parametrize("periodic", [False, True])
def test_the_move_stays_on_the_device_and_reads_nothing_back(periodic):
    with FakeTensorMode():
        positions = torch.zeros(300, 2, device="cuda")
        period = torch.ones(2, device="cuda") if periodic else None
        after, outcome = clock_move(Ensemble.at(positions, gaussian), 0.1, 0.3, period, None)
    assert {tensor.device.type for tensor in (*after, *outcome)} == {"cuda"}
