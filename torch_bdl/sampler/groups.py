"""Draws from an annealed population, for a posterior that Gaussians do not fit.

The groups are independent, and the particles of one group share ancestors. So row i of every batch
of draws comes from group i % groups, and the report treats the groups as its chains.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.records import Record
from torch_bdl.moves.outcome import Counts, Turnover
from torch_bdl.moves.path import Path, Reference
from torch_bdl.moves.population import Population, population_step
from torch_bdl.sampler.annealing import path_in
from torch_bdl.sampler.space import Space

# The leapfrog steps at each t, and the steps in t of one sweep.
LEAPFROG_STEPS, STEPS_PER_SWEEP = 20, 8


@dataclass(frozen=True)
class Groups(Record):
    """A population, and how to anneal the next when its draws are used up.

    Attributes:
        reference: r, one diagonal Gaussian at the prior's scale.
        population: At t = 1, the source of draws. Before that, the one being annealed.
        size: The number of particles in each later population.
        draws: The number of draws that each of those gives.
        left: The draws that the present one has yet to give.
        log_sums: Each group's log total weight, over all the finished populations, (groups,).
        count: The number of particles in each of those sums.
    """

    reference: Gaussians
    population: Population
    size: int
    draws: int
    left: int
    log_sums: Tensor
    count: int = 0

    @classmethod
    def begin(
        cls, reference: Gaussians, size: int, groups: int, space: Space, generator: torch.Generator
    ) -> "Groups":
        population = _started(reference, size, groups, space, generator)
        none = torch.full_like(population.log_evidences, -math.inf)
        return cls(reference, population, size, size, size, none)

    @property
    def has_draws(self) -> bool:
        return self.population.time == 1

    @property
    def log_evidence(self) -> tuple[float, float]:
        """log Z and its standard error."""
        log_sums, groups = self.log_sums.double(), len(self.log_sums)
        error = log_sums.softmax(0).std() * math.sqrt(groups)
        return float(log_sums.logsumexp(0)) - math.log(groups * self.count), float(error)

    def annealed(self, space: Space, generator: torch.Generator) -> tuple["Groups", Counts]:
        """Do one sweep of annealing. If the draws are used up, begin a new population first."""
        population, left = self.population, self.left
        births: list[Tensor] = []
        if self.has_draws:
            population = _started(self.reference, self.size, population.groups, space, generator)
            left = self.draws
        path = path_from(self.reference, population.ensemble.size, space)
        while population.time < 1 and len(births) < STEPS_PER_SWEEP:
            population, outcome, born = population_step(population, path, generator)
            births.append(born)
        groups = replace(self, population=population, left=left)
        if groups.has_draws:
            size = population.ensemble.size // population.groups
            log_sums = self.log_sums.logaddexp(population.log_evidences + math.log(size))
            groups = replace(groups, log_sums=log_sums, count=self.count + size)
        return groups, Counts(outcome, Turnover(torch.stack(births).sum()))

    def next_rows(self, count: int) -> Tensor:
        """Return which particles make the next batch of `count` draws. They take turns."""
        size, groups = self.population.ensemble.size, self.population.groups
        stride = math.ceil(count / groups) * groups
        first = -(self.left // count) * stride
        return (first + torch.arange(count, device=self.log_sums.device)) % size

    def after_batch(self, rows: Tensor, moved: Ensemble) -> "Groups":
        ensemble = self.population.ensemble.with_rows(rows, moved)
        population = replace(self.population, ensemble=ensemble)
        return replace(self, population=population, left=self.left - len(rows))


def path_from(reference: Gaussians, size: int, space: Space) -> Path:
    labels = torch.zeros(size, dtype=torch.long, device=reference.means.device)
    isokinetic = reference.dim > 2
    return path_in(space, LEAPFROG_STEPS, isokinetic, space.potential, Reference(reference, labels))


def _started(
    reference: Gaussians, size: int, groups: int, space: Space, generator: torch.Generator
) -> Population:
    start = path_from(reference, size, space).start(generator)
    return Population(0.0, start.ensemble, start.log_weights, groups)
