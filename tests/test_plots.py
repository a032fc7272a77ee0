import sys

import matplotlib
import pytest
import torch
from matplotlib import pyplot

from benchmarks import targets
from tests.running import sample
from torch_bdl import plots

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def run():
    yield sample(targets.two_modes(3).model, seed=0)
    pyplot.close("all")


def test_pairs_draws_each_pair_once_with_a_colour_for_each_mode(run):
    axes = plots.pairs(*run)
    assert [[ax.get_visible() for ax in row] for row in axes] == [[True, False], [True, True]]
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("x[0]", "x[2]")
    points = axes[0, 0].collections[0]
    sides = zip(points.get_offsets()[:, 0] > 0, map(tuple, points.get_facecolors()), strict=True)
    assert len(set(sides)) == len({tuple(colour) for colour in points.get_facecolors()}) == 2


def test_one_element_gets_a_histogram_on_the_axes_given(run):
    ax = pyplot.subplots()[1]
    assert plots.pairs(*run, ["x[0]"], ax=ax) is ax
    assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == pytest.approx(
        1, rel=1e-3
    )


@pytest.mark.parametrize(("sites", "message"), [(["y"], "no site 'y'"), (["x[7]"], "no element")])
def test_pairs_names_what_is_not_there(run, sites, message):
    with pytest.raises(ValueError, match=message):
        plots.pairs(*run, sites)


def test_mode_weights_has_a_band_for_each_mode(run):
    ax = pyplot.subplots()[1]
    assert plots.mode_weights(run[0], ax=ax) is ax
    assert len(ax.collections) == 2


def test_births_and_deaths_add_up_to_the_report(run):
    births, deaths = plots.births_and_deaths(run[0]).lines
    assert sum(births.get_ydata()) == -sum(deaths.get_ydata()) == run[0].report().births


def test_a_missing_matplotlib_gives_the_install_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plots.mode_weights(run[0])


@pytest.mark.parametrize("kind", ["classes", "flags", "numbers"])
def test_a_calibrated_prediction_lies_on_the_diagonal(kind):
    logits, laws = 2 * torch.randn(20_000, 3), torch.distributions
    law = {
        "classes": laws.Categorical(logits=logits),
        "flags": laws.Bernoulli(logits=logits),
        "numbers": laws.Normal(logits, 2.0),
    }[kind]
    claimed, found = plots.reliability(law, law.sample()).lines[-1].get_data()
    assert abs(claimed - found).mean() < 0.03
    with pytest.raises(ValueError, match="shape"):
        plots.reliability(law, law.sample()[:5])
