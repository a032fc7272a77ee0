import math

from hypothesis import given
from hypothesis import strategies as st

from torch_bdl.report.checks import Convergence
from torch_bdl.run.stopping import MOST_DRAWS, Stopping


def stop(rule, ess_of, needs_draws=False):
    for batches in range(1, 10**6):
        draws = batches * rule.particles
        if rule.is_due(batches):
            verdict = rule.verdict(draws, Convergence(ess_of(draws), needs_draws))
            if verdict is not None:
                return draws, verdict


@given(st.integers(100, 5000), st.sampled_from([32, 256]), st.floats(1, 80))
def test_a_run_that_mixes_stops_soon_after_its_ess_is_reached(wanted, particles, time):
    rule = Stopping(wanted, particles, math.inf)
    draws, verdict = stop(rule, lambda draws: draws / time)
    assert verdict == []
    assert wanted * time <= draws * (1 + 1e-9) <= 1.2 * max(rule.goal * time, rule.fewest_draws)


def test_particles_that_never_move_are_not_enough_however_many():
    assert "not helping" in stop(Stopping(100, 512, math.inf), lambda draws: 512)[1][0]


def test_a_warning_that_stays_ends_the_run():
    draws, verdict = stop(Stopping(1000, 256, math.inf), lambda draws: draws, needs_draws=True)
    assert "not helping" in verdict[0]
    assert draws < 32_000


def test_a_very_slow_run_ends_at_the_most_draws_or_when_memory_is_full():
    for room, most in ((math.inf, MOST_DRAWS * 1000), (5000, 5000)):
        draws, verdict = stop(Stopping(1000, 32, room), lambda draws: draws / 1000)
        assert "as many as it keeps" in verdict[0]
        assert most <= draws < 1.2 * most
