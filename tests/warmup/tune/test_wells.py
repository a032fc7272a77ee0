"""Parts that each choose a well: more modes than any list can hold."""

import math

import pytest
import torch

from benchmarks import targets
from tests.running import SIGMAS, sample, share_tolerance

DRAWS = 2560


@pytest.mark.parametrize("width", [1, 2])
def test_twelve_independent_choices_get_their_weights_and_the_evidence(width):
    def log_density(x):
        parts = x.view(12, width)
        left, right = (torch.distributions.Normal(m, 0.5).log_prob(parts).sum(1) for m in (-3, 3))
        return torch.logaddexp(left + math.log(0.3), right + math.log(0.7)).sum()

    kernel, samples = sample(
        targets.density_model(log_density, torch.zeros(12 * width), 3.0), DRAWS
    )
    report, shares = kernel.report(), (samples["x"] > 0).double().mean(0)
    assert (shares - 0.7).abs().max() < share_tolerance(0.7, DRAWS)
    assert abs(report.log_evidence) < SIGMAS * report.log_evidence_error
    assert any("12 nearly independent groups" in note for note in report.notes)


def test_choices_that_are_weakly_coupled_keep_their_coupling():
    """An open Ising chain, whose neighbours agree with probability σ(2 · 0.15)."""

    def log_density(x):
        spins = (3 * x).tanh()
        wells = -2 * (x.abs() - 3 - 0.01 * x.sign()).square().sum()
        return wells + 0.15 * (spins[1:] * spins[:-1]).sum()

    signs = sample(targets.density_model(log_density, torch.zeros(14), 3.0), DRAWS)[1]["x"] > 0
    agreeing, expected = (signs[:, 1:] == signs[:, :-1]).double().mean(), 1 / (1 + math.exp(-0.3))
    assert abs(agreeing - expected) < share_tolerance(expected, 13 * DRAWS)


def test_a_symmetry_of_one_part_does_not_hide_the_product():
    tilts = torch.arange(14.0) / 40

    def log_density(x):
        return (tilts * x - 2 * (x.abs() - 3).square()).sum()

    x = sample(targets.density_model(log_density, torch.zeros(14), 3.0), DRAWS)[1]["x"]
    errors = (x > 0).double().mean(0) - (6 * tilts).sigmoid()
    assert errors.abs().max() < share_tolerance(0.5, DRAWS)
