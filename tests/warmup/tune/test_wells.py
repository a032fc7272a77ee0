"""Parts that each choose a well: more modes than any list can hold."""

import math
from dataclasses import replace

import pytest
import torch

from benchmarks import targets
from tests.running import SIGMAS, context_of, sample, share_tolerance
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.starts import Starts
from torch_bdl.warmup.tune.wells import independent_wells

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


def test_wells_must_explain_why_the_basins_are_many():
    """Two parts with two wells each make only four basins."""

    def log_density(x):
        return -2 * (x.abs() - 3).square().sum()

    context = context_of(targets.density_model(log_density, torch.zeros(12), 3.0), 0)
    space, generator = context.space, context.generator

    def parts(chances):
        positions = 3 * (torch.rand(256, 12) - chances).sign() + torch.randn(256, 12) / 2
        found = Found.of(Starts.of(space.at(positions), Starts.INDEPENDENT), space, generator)
        lost = replace(found.basins, lost=0.5, reached=found.basins.reached.clamp(max=1))
        return independent_wells(replace(found, basins=lost), space, generator)

    assert len(parts(torch.full((12,), 0.5))) == 12
    assert not parts(torch.tensor([0.2] * 2 + [0.0] * 10))
