"""Whole runs on posteriors with so many skewed coordinates that no plain offspring is accepted."""

import pytest
import torch

from benchmarks import targets
from tests.run.test_checkpoint import stop_at
from tests.running import SIGMAS, assert_weights, sample


def test_annealed_offspring_weigh_the_modes_and_resume_exactly(tmp_path, seed):
    known, sweeps = targets.many_skewed(), []
    options = {"seed": seed, "num_particles": 64, "symmetry": False}
    kernel, samples = sample(known.model, 1024, hooks=[sweeps.append], **options)
    report = kernel.report()
    assert any("anneals each" in note for note in report.notes)
    assert_weights(known, samples["x"])
    assert abs(report.log_evidence) < SIGMAS * report.log_evidence_error < 0.5

    options["checkpoint"] = tmp_path / "run.pt"
    first = next(sweep.index for sweep in sweeps if sweep.phase == "sample")
    for index in (first - 3, first + 3):  # while the path's length is chosen, and after that
        with pytest.raises(KeyboardInterrupt):
            sample(known.model, 1024, hooks=[stop_at(index)], **options)
    assert torch.equal(sample(known.model, 1024, **options)[1]["x"], samples["x"])


def test_a_posterior_with_one_mode_has_its_evidence():
    report = sample(targets.many_skewed((1.0,)).model, 256)[0].report()
    assert abs(report.log_evidence) < SIGMAS * report.log_evidence_error < 1.2
