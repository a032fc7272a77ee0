"""The worked examples run, briefly, and show what they claim."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib.image import imread

from tests.running import share_tolerance
from torch_bdl.network.chains import descent, exact

EXAMPLES = Path(__file__).parents[2] / "examples"

pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


@pytest.fixture
def run_briefly(monkeypatch, tmp_path, capsys):
    def run(name, *options):
        matplotlib.use("Agg")
        monkeypatch.setattr(descent, "STEPS", 1000)
        monkeypatch.setattr(exact, "MAX_STEPS", 32)
        monkeypatch.setattr(sys, "argv", [name, "--output", str(tmp_path), *options])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert imread(tmp_path / f"{name}.png").std() > 0
        return [float(number) for number in re.findall(r"\d+\.\d+", capsys.readouterr().out)]

    return run


def test_the_bands_widen_in_the_gap(run_briefly):
    *_, at_data, in_gap = run_briefly("network_gap", "--draws", "32", "--warmup", "6")
    assert in_gap > 2 * at_data


def test_unseen_digits_are_told_from_known_ones(run_briefly):
    *_, accuracy, auroc = run_briefly("network_digits", "--effort", "0.1")
    assert accuracy > 0.93
    assert auroc > 0.85


def test_a_batch_that_is_chosen_jointly_teaches_more(run_briefly):
    joint, point_by_point, _ = run_briefly("network_active_learning", "--effort", "0.2")
    assert joint < point_by_point


def test_the_evidence_finds_the_third_cluster(run_briefly):
    assert run_briefly("choose_components", "--most", "3")[-1] > 0.99


def test_the_aliases_get_their_exact_weights(run_briefly):
    table = run_briefly("period_search", "--nuts-draws", "10")[-15:]
    for known, ours in zip(table[2::5], table[3::5], strict=True):
        assert abs(ours - known) < share_tolerance(known, 10_000)


def test_a_networks_two_solutions_get_their_exact_weights(run_briefly):
    options = "--draws", "1024", "--nuts-draws", "5"
    *_, exact, ours, _, _ = run_briefly("network_solutions", *options)
    # The first population alone has an ESS of about 150 for this weight.
    assert abs(ours - exact) < share_tolerance(exact, 300)
