import pytest
import torch

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.network.chains.moves import microcanonical
from torch_bdl.network.chains.moves.microcanonical import microcanonical_move

SD = torch.logspace(-0.5, 0, 50)


def gaussian(x):
    return (x / SD).square().sum(1) / 2, x / SD**2


def variances_at_the_tuned_step(generator):
    """Over the truth, in the stiffer and the softer half. Each has an error of 0.007."""
    ensemble = Ensemble.at(SD * normal_like(torch.empty(1500, 50), generator), gaussian)
    steps, ones = torch.full((1500,), 0.1), torch.ones(1500, 50)
    for _ in range(8):
        ensemble, course = microcanonical_move(ensemble, gaussian, ones, steps, 50, generator)
        steps = steps * course.errors.mean().pow(-1 / 8).clamp(0.4, 2)
    assert float(course.errors.mean()) == pytest.approx(1, abs=0.5)
    return (ensemble.positions / SD).var(0).view(2, -1).mean(1)


def test_a_gaussians_variance_is_within_five_percent(generator):
    assert (variances_at_the_tuned_step(generator) - 1).abs().max() < 0.05 + 3 * 0.007


def test_control_without_cooling_the_stiff_directions_are_too_wide(generator, monkeypatch):
    monkeypatch.setattr(microcanonical, "cooled", lambda *_: 1.0)
    assert variances_at_the_tuned_step(generator)[0] > 1.05 + 3 * 0.007


def test_a_step_to_where_the_potential_is_infinite_is_taken_back(generator):
    def walled(x):
        return torch.where(x[:, 0] > 0, 0.0, torch.inf), torch.zeros_like(x)

    start, ones = Ensemble.at(torch.full((100, 3), 0.1), walled), torch.ones(100, 3)
    end, course = microcanonical_move(start, walled, ones, ones[:, 0], 10, generator)
    assert (end.positions[:, 0] > 0).all()
    assert course.kept.min() < 1
