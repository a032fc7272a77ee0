import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.moves.invariance import Overlapping, keeps_law, poor_fit
from tests.running import SIGMAS
from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.moves import birth_death
from torch_bdl.moves.annealed_offspring import Annealing, is_born
from torch_bdl.moves.path import Path, Reference
from torch_bdl.moves.population import Population, births_and_deaths, population_step

# `Overlapping` leaves out the factor 1 / 2π of a Gaussian in the plane.
LOG_EVIDENCE = math.log(2 * math.pi)


class Walled(Overlapping):
    """The same, cut off by walls."""

    lower, upper = torch.tensor([-1.8, -0.6]), torch.tensor([2.5, 1.0])
    boundaries = Boundaries(lower, upper, torch.zeros(2, dtype=torch.bool))

    def draw(self, count, generator):
        points = super().draw(4 * count, generator)
        return points[self.boundaries.contains(points)][:count]


def annealing_for(target, length, dense=True):
    def path_of(potential, reference):
        return Path(potential, reference, target.boundaries, 2)

    return Annealing(poor_fit(dense, copies=2), torch.full((4,), 0.5), length, path_of)


def birth_death_move(annealing, target, generator, ensemble):
    old = annealing.weighted(ensemble, target, generator)
    labels, log_ratio = annealing.other_labels(old.labels, generator)
    new = annealing.offspring(labels, target, generator)
    born = is_born(old.log_weights, new.log_weights + log_ratio, generator)
    return ensemble.replaced(born, new.ensemble)


@pytest.mark.parametrize("target", [Overlapping(), Walled()], ids=["open", "walls"])
@pytest.mark.parametrize(("length", "dense"), [(1, True), (4, True), (4, False)])
def test_annealed_offspring_keep_the_target(target, length, dense, generator):
    move = partial(birth_death_move, annealing_for(target, length, dense), target, generator)
    assert keeps_law(target, move, generator)


@pytest.mark.parametrize("target", [Overlapping(), Walled()], ids=["open", "walls"])
def test_control_a_halved_ratio_changes_the_law(target, generator, monkeypatch):
    monkeypatch.setattr(birth_death, "log_acceptance", lambda old, new: (old - new) / 2)
    move = partial(birth_death_move, annealing_for(target, 4), target, generator)
    assert not keeps_law(target, move, generator)


def test_with_one_step_the_weight_is_that_of_a_plain_offspring(generator):
    target, annealing = Overlapping(), annealing_for(Overlapping(), 1)
    new = annealing.offspring(annealing.labels(100, generator), target, generator)
    log_q = annealing.gaussians.log_joint(new.ensemble.positions).logsumexp(0)
    torch.testing.assert_close(new.log_weights, -new.ensemble.potentials - log_q, atol=1e-3, rtol=0)


def test_a_longer_path_evens_the_weights_and_their_mean_is_the_evidence(generator):
    def weights(length):
        annealing = annealing_for(Overlapping(), length)
        labels = annealing.labels(20_000, generator)
        return (
            annealing.offspring(labels, Overlapping(), generator).log_weights - LOG_EVIDENCE
        ).exp()

    short, long = weights(1), weights(16)
    assert long.quantile(0.999) < short.quantile(0.999)
    assert abs(long.mean() - 1) < SIGMAS * long.std() / math.sqrt(len(long))


def annealed_population(target, generator, size=8192, groups=32):
    reference = Gaussians.from_scales(torch.zeros(1, 2), torch.full((1, 2), 3.0))
    labels = torch.zeros(size, dtype=torch.long)
    path = Path(target, Reference(reference, labels), target.boundaries, 5)
    start = path.start(generator)
    population = Population(0.0, start.ensemble, start.log_weights, groups)
    while population.time < 1:
        population = population_step(population, path, generator)[0]
    return population


@pytest.mark.parametrize("target", [Overlapping(), Walled()], ids=["open", "walls"])
def test_a_population_has_the_mean_and_the_evidence_of_the_target(target, generator):
    population, exact = annealed_population(target, generator), target.draw(200_000, generator)
    inside = 1.0
    if target.boundaries is not None:
        inside = target.boundaries.contains(Overlapping().draw(10**6, generator)).double().mean()
    ratios = (population.log_evidences - LOG_EVIDENCE).exp().unsqueeze(1) / inside
    means = population.by_group(population.ensemble.positions).mean(0)
    errors = torch.cat([means - exact.mean(0), ratios - 1], 1)
    assert (errors.mean(0).abs() < 1.2 * SIGMAS * errors.std(0) / math.sqrt(len(errors))).all()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 5), st.integers(2, 30), st.floats(0, 20), st.integers(0, 2**31))
def test_births_stay_in_their_group_and_follow_the_weights(groups, size, spread, seed):
    generator = torch.Generator().manual_seed(seed)
    log_weights = spread * torch.randn(groups * size, generator=generator).double()
    population = Population(1.0, None, log_weights, groups)
    parents, new = births_and_deaths(population, generator)
    assert torch.equal(parents % groups, torch.arange(groups * size) % groups)
    children = torch.bincount(parents, minlength=groups * size)
    expected = size * population.by_group(log_weights).softmax(0).flatten()
    assert ((children - expected).abs() < 1 + 1e-6).all()
    after = replace(population, log_weights=new)
    torch.testing.assert_close(after.log_evidences, population.log_evidences)
