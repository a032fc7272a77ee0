"""Each of the paper's scripts runs in its quick mode, and draws its figures."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib.image import imread

SCRIPTS = Path(__file__).parents[2] / "examples" / "paper"

# Runs this short do not converge, and the kernel says so.
pytestmark = pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")


@pytest.fixture
def run_quickly(monkeypatch, tmp_path, capsys, seed):
    def run(script, figures):
        matplotlib.use("Agg")
        monkeypatch.syspath_prepend(SCRIPTS)
        arguments = ["--quick", "--output", str(tmp_path), "--seed", str(seed)]
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        try:
            runpy.run_path(str(SCRIPTS / script), run_name="__main__")
        finally:
            sys.modules.pop("common", None)
        assert [imread(path).std() > 0 for path in tmp_path.glob("*.png")] == [True] * figures
        return capsys.readouterr().out

    return run


def numbers(pattern, text):
    return [float(number) for number in re.search(pattern, text).group(1).split()]


def test_the_double_well_prints_rates_of_two_and_zero(run_quickly):
    printed = run_quickly("double_well.py", figures=1)
    assert numbers(r"\n +32 (.*)", printed) == pytest.approx([2, 0], abs=0.02)


def test_example_1_leaves_pure_birth_death_near_its_narrow_start(run_quickly):
    printed = run_quickly("example1_torus.py", figures=4)
    assert numbers(r"variance 0.2, BDS: .* ±(.*)", printed)[0] < 2.5


def test_example_2_starts_on_the_top_edge(run_quickly):
    printed = run_quickly("example2_square.py", figures=2)
    top, bottom, *_ = numbers(r"BDLS, iteration 100: (.*)", printed)
    assert top > 0.9
    assert bottom == 0


def test_example_3_reports_each_sampler(run_quickly):
    printed = run_quickly("example3_mixture.py", figures=2)
    assert numbers(r"BDLS, iteration 20: (.*)% in a true mode", printed) == [0]
    assert len(numbers(r"default kernel.*by mode (.*)", printed)) == 6


def test_the_bias_figure_shows_the_classic_kernel_drifting_and_warning(run_quickly):
    printed = run_quickly("bias_against_dimension.py", figures=1)
    assert numbers(r"classic, h = 0.3(.*)\*", printed)[0] > 0.75
    assert numbers(r"default(.*)", printed)[0] == pytest.approx(0.5, abs=0.15)
