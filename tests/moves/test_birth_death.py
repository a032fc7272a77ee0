import math
from functools import partial

import pytest
import torch

from tests.moves.invariance import Overlapping, keeps_law, poor_fit
from tests.running import SIGMAS
from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves import birth_death
from torch_bdl.moves.birth_death import birth_death_move
from torch_bdl.moves.offspring import ModeKernels, PlainKernels

TARGET = Overlapping()
LAWS = {
    "narrow kernels": partial(ModeKernels, gaussians=poor_fit(), bandwidth=0.45),
    "whole modes": partial(ModeKernels, gaussians=poor_fit(), bandwidth=1.0),
    "wide, diagonal": partial(ModeKernels, gaussians=poor_fit(dense=False), bandwidth=1.5),
    "one gaussian": partial(
        ModeKernels, gaussians=poor_fit().take(torch.tensor([1])), bandwidth=0.7
    ),
    "the paper's": partial(PlainKernels, bandwidth=0.4, period=None),
}


def move_with(law_of, generator, target=TARGET):
    return lambda e: birth_death_move(e, target, law_of, target.boundaries, generator)[0]


@pytest.mark.parametrize("law", LAWS)
def test_birth_death_keeps_the_target(law, generator):
    assert keeps_law(TARGET, move_with(LAWS[law], generator), generator)


def test_it_keeps_the_target_with_only_five_particles(generator):
    move = move_with(LAWS["narrow kernels"], generator)
    assert keeps_law(TARGET, move, generator, particles=5, ensembles=1000, repeats=1)


class Wide:
    """Offspring from N(0, 2²), whatever the parents. It records both."""

    def __init__(self):
        self.parents, self.offspring, self.uses_parents = [], [], True

    def __call__(self, parents):
        self.parents.append(parents)
        return self

    def draw(self, count, generator):
        self.offspring.append(2 * torch.randn(count, 2, generator=generator))
        return self.offspring[-1], torch.ones(count, dtype=torch.bool)

    def log_density(self, x):
        return -x.square().sum(1) / 8


def test_offspring_are_accepted_as_often_as_the_metropolis_hastings_ratio_says(generator):
    law, x = Wide(), TARGET.draw(200_000, generator)
    births = birth_death_move(Ensemble.at(x, TARGET), TARGET, law, None, generator)[1].births
    y = torch.cat(law.offspring)
    ratios = (TARGET(x)[0] - TARGET(y)[0] + law.log_density(x) - law.log_density(y)).exp()
    chances = ratios.clamp(max=1).double()
    assert abs(births - chances.sum()) < SIGMAS * (chances * (1 - chances)).sum().sqrt()


def test_the_parents_of_each_half_are_the_other_half_as_it_is_then(generator):
    law, x = Wide(), TARGET.draw(200, generator)
    moved = move_with(law, generator)(Ensemble.at(x, TARGET)).positions
    assert not torch.equal(moved[:100], x[:100])
    torch.testing.assert_close(law.parents, [x[100:], moved[:100]], rtol=0, atol=0)


def test_control_a_halved_ratio_changes_the_law(generator, monkeypatch):
    monkeypatch.setattr(birth_death, "log_acceptance", lambda old, new: (old - new) / 2)
    assert not keeps_law(TARGET, move_with(LAWS["narrow kernels"], generator), generator)


class Cylinder:
    """Density (1 + 0.8 cos πx) (1 + y / 2), with x periodic and y between walls at ±1."""

    boundaries = Boundaries(-torch.ones(2), torch.ones(2), torch.tensor([True, False]))

    def draw(self, count, generator):
        x = 2 * torch.rand(5 * count, 2, generator=generator) - 1
        return x[2.7 * torch.rand(len(x), generator=generator) < (-self(x)[0]).exp()][:count]

    def __call__(self, x):
        density = (1 + 0.8 * (math.pi * x[:, 0]).cos()) * (1 + x[:, 1] / 2)
        return (-density.log()).where(x[:, 1].abs() <= 1, torch.inf), torch.zeros_like(x)


@pytest.mark.parametrize("plain", [False, True])
def test_it_keeps_the_target_on_a_cylinder_with_kernels_that_reach_round_it(plain, generator):
    period = Cylinder.boundaries.period
    law_of = partial(ModeKernels, gaussians=poor_fit(period=period), bandwidth=0.7)
    if plain:
        law_of = partial(PlainKernels, bandwidth=0.8, period=period)
    assert keeps_law(Cylinder(), move_with(law_of, generator, Cylinder()), generator)


@pytest.mark.parametrize("law", LAWS)
def test_the_offsprings_weights_average_to_the_normalising_constant(law, generator):
    start = Ensemble.at(TARGET.draw(40_000, generator), TARGET)
    law_of = partial(PlainKernels, bandwidth=1.3, period=None) if "paper" in law else LAWS[law]
    weights = birth_death_move(start, TARGET, law_of, None, generator)[1].log_weights.exp()
    assert abs(weights.mean() - 2 * math.pi) < SIGMAS * weights.std() / math.sqrt(len(weights))


def test_births_count_the_particles_that_were_replaced(generator):
    start = Ensemble.at(TARGET.draw(501, generator), TARGET)
    moved, turnover = birth_death_move(start, TARGET, LAWS["whole modes"], None, generator)
    assert turnover.births == (moved.positions != start.positions).any(1).sum() > 0
