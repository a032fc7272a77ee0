"""Narrow modes, into which hardly any draw of the prior descends."""

import pytest

from benchmarks import targets
from tests.running import assert_weights, sample
from torch_bdl.warmup import proposers
from torch_bdl.warmup.numbers import WARMUP


@pytest.mark.parametrize(
    "known",
    [targets.two_modes(50), targets.unequal_widths(2, 6, 0.25), targets.unequal_widths(2, 40, 0.7)],
    ids=["apart in one coordinate", "a needle", "a little narrower in 40 dimensions"],
)
def test_a_narrow_mode_is_found_and_weighed(known):
    assert_weights(known, sample(known.model)[1]["x"])


def test_control_without_probes_it_is_missed(monkeypatch):
    monkeypatch.setattr(proposers, "PROBES", ())
    assert len(sample(targets.two_modes(50).model)[0].report().modes) == 1


def test_a_new_proposer_needs_only_a_place_in_the_list(monkeypatch):
    def mirror_images(found, space, budget, generator):
        return -found.basins.ensemble.positions

    monkeypatch.setattr(proposers, "PROBES", ((mirror_images, True),))
    known = targets.two_modes(50)
    assert_weights(known, sample(known.model)[1]["x"])


@pytest.mark.parametrize("warmup_steps", [70, 85, 100, 120])
def test_a_mode_that_there_is_little_time_for_is_weighed_or_warned_of(warmup_steps):
    known = targets.two_modes(50)
    kernel, samples = sample(known.model, warmup_steps=warmup_steps)
    if not any("warm-up was too short" in warning for warning in kernel.report().warnings):
        assert_weights(known, samples["x"])


def test_two_modes_with_no_barrier_between_them_keep_their_weights():
    known = targets.two_phases()
    assert_weights(known, sample(known.model)[1]["x"])


@pytest.mark.parametrize(
    "known", [targets.student_t(), targets.scattered(1, 30)], ids=["t", "30-D"]
)
def test_one_mode_needs_no_second_expedition(known):
    sweeps = []
    sample(known.model, 10, hooks=[sweeps.append])
    assert sum(sweep.phase == "explore" for sweep in sweeps) < 2 * WARMUP.explore_sweeps


def test_a_mode_that_only_a_guess_found_warns_of_narrower_ones():
    report = sample(targets.unequal_widths(3, 50, 0.5).model, 512)[0].report()
    assert len(report.modes) == 3 or any("missed" in warning for warning in report.warnings)
