"""Explorers that seem scattered are joined only if the local move really mixes them."""

from dataclasses import replace

import pytest
import torch

from benchmarks import targets
from tests.running import context_of
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.starts import Starts
from torch_bdl.warmup.together import in_one_basin, is_worth_testing

DIM, EXPLORERS = 300, 128
ONE_COORDINATE = 12 * torch.eye(DIM)[0]
ALL_COORDINATES = torch.full((DIM,), 0.8)


def hits_after_the_test(offset, width, strays, seed):
    """`strays` explorers start in a second mode. Return None if the basins were left alone."""

    def log_density(x):
        other = torch.distributions.Normal(offset, width).log_prob(x).sum()
        return torch.logaddexp(torch.distributions.Normal(0.0, 1.0).log_prob(x).sum(), other)

    context = context_of(targets.density_model(log_density, torch.zeros(DIM), 3.0), seed)
    positions = torch.randn(EXPLORERS, DIM)
    positions[:strays] = offset + width * positions[:strays]
    ends = Starts.of(context.space.at(positions), Starts.INDEPENDENT)
    found = Found.of(ends, context.space, context.generator)
    found = replace(found, first_hits=torch.ones(EXPLORERS))
    assert is_worth_testing(found, context)
    sweeps = in_one_basin(found, context)
    try:
        while True:
            next(sweeps)
    except StopIteration as end:
        return None if end.value is found else sorted(end.value.basins.hits.round().tolist())


def test_explorers_of_one_mode_become_one_basin(seed):
    assert hits_after_the_test(ONE_COORDINATE, 1.0, 0, seed) == [EXPLORERS]


@pytest.mark.parametrize(
    ("offset", "width"), [(ONE_COORDINATE, 1.0), (ALL_COORDINATES, 1.0), (torch.zeros(DIM), 0.3)]
)
def test_a_single_explorer_in_another_mode_keeps_its_basin(offset, width, seed):
    assert hits_after_the_test(offset, width, 1, seed) == [1, EXPLORERS - 1]


@pytest.mark.parametrize("strays", [10, 64])
def test_explorers_of_two_modes_are_left_to_the_survey(strays, seed):
    assert hits_after_the_test(ALL_COORDINATES, 1.0, strays, seed) is None
