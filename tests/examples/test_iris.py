import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest

from tests.running import share_tolerance


@pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")
def test_the_demo_gives_each_ordering_a_sixth_with_a_picture_and_a_log(
    tmp_path, monkeypatch, capsys
):
    matplotlib.use("Agg")
    monkeypatch.setattr(sys, "argv", ["iris.py", "--output", str(tmp_path)])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "iris.py"))["main"]()
    shares = [float(share) for share in re.findall(r"share (0\.\d+)", capsys.readouterr().out)]
    assert shares == pytest.approx([1 / 6] * 6, abs=share_tolerance(1 / 6, 10_000))
    assert (tmp_path / "iris.png").stat().st_size > 10_000
    assert list(tmp_path.glob("logs/*/events.*"))
