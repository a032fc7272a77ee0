"""Narrow modes, into which hardly any draw of the prior descends."""

import pytest

from benchmarks import targets
from tests.running import assert_weights, sample
from torch_bdl.sampler.warmup import schedule
from torch_bdl.sampler.warmup.search import decide


@pytest.mark.parametrize(
    "known",
    [targets.two_modes(50), targets.unequal_widths(2, 6, 0.25), targets.unequal_widths(2, 40, 0.7)],
    ids=["apart in one coordinate", "a needle", "a little narrower in 40 dimensions"],
)
def test_a_narrow_mode_is_found_and_weighed(known):
    assert_weights(known, sample(known.model)[1]["x"])


def test_control_without_probes_it_is_missed(monkeypatch):
    monkeypatch.setattr(decide, "probes", lambda *_: None)
    assert len(sample(targets.two_modes(50).model)[0].report().modes) == 1


def test_a_mode_that_there_is_no_time_to_weigh_is_warned_of():
    kernel, _ = sample(targets.two_modes(50).model, warmup_steps=120)
    assert any("Modes were probably missed" in warning for warning in kernel.report().warnings)


def test_two_modes_with_no_barrier_between_them_keep_their_weights():
    known = targets.two_phases()
    assert_weights(known, sample(known.model)[1]["x"])


@pytest.mark.parametrize(
    "known", [targets.student_t(), targets.scattered(1, 30)], ids=["t", "30-D"]
)
def test_one_mode_needs_no_second_expedition(known):
    sweeps = []
    sample(known.model, 10, hooks=[sweeps.append])
    assert sum(sweep.phase == "explore" for sweep in sweeps) < 2 * schedule.EXPLORE_SWEEPS


def test_a_mode_that_only_a_guess_found_warns_of_narrower_ones():
    report = sample(targets.unequal_widths(3, 50, 0.5).model, 512)[0].report()
    assert len(report.modes) == 3 or any("missed" in warning for warning in report.warnings)
