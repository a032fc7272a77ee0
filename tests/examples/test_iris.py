import math
import re
import runpy
import sys
from pathlib import Path
from unittest.mock import Mock

import matplotlib
import pytest

from tests.running import SIGMAS, share_tolerance
from torch_bdl import plots


@pytest.mark.filterwarnings("ignore::torch_bdl.SamplingWarning")
def test_the_demo_finds_setosa_and_gives_each_ordering_a_sixth_with_a_picture_and_a_log(
    tmp_path, monkeypatch, capsys
):
    matplotlib.use("Agg")
    monkeypatch.setattr(sys, "argv", ["iris.py", "--output", str(tmp_path)])
    monkeypatch.setattr(plots, "components", components := Mock(wraps=plots.components))
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "iris.py"))["main"]()
    shares = [float(share) for share in re.findall(r"share (0\.\d+)", capsys.readouterr().out)]
    assert shares == pytest.approx([1 / 6] * 6, abs=share_tolerance(1 / 6, 10_000))
    assert (tmp_path / "iris.png").stat().st_size > 10_000
    assert list(tmp_path.glob("logs/*/events.*"))

    # Relabelling at random gives any draws those shares. But the 50 setosa petals, of mean 1.462,
    # lie apart from the rest. So their weight is Beta(51, 102), and their mean is normal.
    _, draws = components.call_args.args
    short = draws["mean"] < 2.5
    alone = short.sum(1) == 1  # Some draws have two components there.
    assert alone.float().mean() > 0.5
    weight, mean, precision = (
        draws[s][alone][short[alone]] for s in ("weight", "mean", "precision")
    )
    for z in ((weight - 1 / 3) / 0.038, (mean - 1.462) * (50 * precision).sqrt()):
        # The 0.1 allows for the mean's prior, and for the other components' tails.
        assert abs(z.mean()) < 0.1 + SIGMAS * math.sqrt(2 / 10_000)
        assert abs(z.std() - 1) < 0.1 + SIGMAS * math.sqrt(1 / 10_000)
