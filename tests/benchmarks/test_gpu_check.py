"""Each way in which a check can fail is reported, and fails the command."""

import math
import os
import re
import subprocess
import sys

import pytest
import torch

from benchmarks.gpu_check import process, table
from benchmarks.gpu_check.__main__ import CHECKS
from benchmarks.gpu_check.findings import moments, near


def run(monkeypatch, capsys, *names):
    """Return the exit status, the verdicts and the output. Skip the probe, to save a process."""

    def run_at_once(function, *args):
        return process.run_at_once(function, *args) if function else [process.Result("ok")]

    monkeypatch.setattr(table, "run_at_once", run_at_once)
    checks = {name: f"tests.benchmarks.faulty_checks:{name}" for name in names}
    status, output = table.run_checks(checks, "cpu", 0), capsys.readouterr().out
    return status, [re.search(rf"^{name} +(\w+)", output, re.M)[1] for name in names], output


def test_it_goes_on_after_a_crash_and_a_wrong_answer_and_fails(monkeypatch, capsys):
    status, verdicts, output = run(monkeypatch, capsys, "killed", "wrong", "right")
    assert (status, verdicts) == (1, ["crash", "wrong", "ok"])
    assert "Last words" in output
    assert "The weight is 0.5, and should be 0.7 ± 0.05." in output
    assert "Failed: killed on cpu, wrong on cpu." in output


def test_a_hang_is_stopped_and_fails(monkeypatch, capsys):
    monkeypatch.setattr(table, "MOST_SECONDS", 0.5)
    assert run(monkeypatch, capsys, "hanging")[:2] == (1, ["timeout"])


def test_with_no_gpu_it_says_so_and_fails():
    command = [sys.executable, "-m", "benchmarks.gpu_check"]
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(command, cwd=process.ROOT, env=hidden, capture_output=True, text=True)
    assert done.returncode == 1
    assert "No GPU was found" in done.stdout


def test_if_every_check_hangs_each_has_its_turn_within_eight_minutes():
    spent = table.PROBE_SECONDS
    for later in reversed(range(len(CHECKS))):
        limit = table.time_limit(table.TOTAL_SECONDS - spent, later)
        assert limit > 5  # about the time to import torch
        spent += limit + 2 * process.KILL_SECONDS
    assert spent < 480


@pytest.mark.parametrize("found", [math.nan, math.inf, 0.6])
def test_one_bad_number_among_good_ones_fails(found):
    assert near("x", torch.tensor([0.1, found, 0.0]), 0.0, 0.1).error > 1


@pytest.mark.parametrize(
    ("shift", "scale", "failed"), [(0, 1, []), (0.2, 1, [0]), (0, 0.8, [1])], ids=str
)
def test_a_shifted_or_narrow_sample_fails(shift, scale, failed):
    findings = moments("x", shift + scale * torch.randn(4000, 3), 0.0, 1.0, 4000)
    assert [index for index, finding in enumerate(findings) if finding.error > 1] == failed
