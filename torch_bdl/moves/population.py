"""Birth-death along the annealing path, in independent groups of particles.

Particles of low weight die, and those of high weight give birth. The weight takes the place of the
paper's rate, and needs no kernel density. This is a sequential Monte Carlo sampler (Del Moral,
Doucet and Jasra, 2006).
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, uniform_like
from torch_bdl.core.records import Record
from torch_bdl.moves.outcome import Outcome
from torch_bdl.moves.path import Annealed, Path, weighed

# Each step in t keeps this share of the effective sample.
KEPT_BY_STEP = 0.985
# A group has its births and deaths when its effective share falls below this.
LEAST_EFFECTIVE = 0.6
# The step size is tuned for this acceptance, and its log changes at this rate.
ACCEPTANCE, STEP_RATE = 0.7, 0.7
# The most particles that are read in order to choose the next t and the metric.
MOST_READ = 1024
# The steps in t that are tried, as powers of ten: (lowest, highest, number).
TRIED_STEPS = -16.0, 0.0, 193


@dataclass(frozen=True)
class Population(Record):
    """Particle i belongs to group i % groups."""

    time: float  # t
    ensemble: Ensemble
    log_weights: Tensor  # each group's mean weight estimates the integral of π_t, (particles,)
    groups: int
    step_size: float = 0.5

    def by_group(self, values: Tensor) -> Tensor:
        """Reshape values (particles, ...) to (particles in a group, groups, ...)."""
        return values.unflatten(0, (-1, self.groups))

    @property
    def log_evidences(self) -> Tensor:
        """Each group's log mean weight, shape (groups,)."""
        log_weights = self.by_group(self.log_weights)
        return log_weights.logsumexp(0) - math.log(len(log_weights))


def population_step(
    population: Population, path: Path, generator: torch.Generator
) -> tuple[Population, Outcome, Tensor]:
    """Raise t, have births and deaths, and move. Also return the number of births, shape ().

    At t = 1 the particles of a group are left with equal weights.
    """
    particles = path.at(population.time, population.ensemble, population.log_weights)
    if population.time < 1:
        particles = weighed(particles, _next_time(particles))
    population = replace(population, time=particles.time, log_weights=particles.log_weights)
    parents, log_weights = births_and_deaths(population, generator)
    particles = path.at(particles.time, particles.ensemble.take(parents), log_weights)

    step_sizes = torch.full_like(particles.gains, population.step_size)
    path = replace(path, widths=metric_widths(particles, path))
    particles, acceptance = path.moved(particles, step_sizes, generator)
    step_size = population.step_size * math.exp(STEP_RATE * (float(acceptance.mean()) - ACCEPTANCE))
    population = replace(
        population, ensemble=particles.ensemble, log_weights=log_weights, step_size=step_size
    )
    none = torch.zeros_like(acceptance, dtype=torch.bool)
    deaths = (torch.bincount(parents, minlength=len(parents)) == 0).sum()
    return population, Outcome(acceptance, none, none, step_sizes), deaths


def births_and_deaths(population: Population, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return each particle's parent and its new log weight, by systematic resampling."""
    log_weights = population.by_group(population.log_weights)
    size, groups = log_weights.shape
    shares = log_weights.softmax(0).nan_to_num(1 / size).T.contiguous()
    due = (size * shares.square().sum(1) > 1 / LEAST_EFFECTIVE) | (population.time == 1)
    own = torch.arange(size * groups, device=shares.device).view(size, groups)
    places = (own[:, 0] / groups + uniform_like(shares[:, :1], generator)) / size
    edges = shares.cumsum(1)
    chosen = torch.searchsorted(edges, places * edges[:, -1:], right=True).clamp(max=size - 1)
    parents = own.gather(0, chosen.T).where(due, own)
    return parents.flatten(), log_weights.where(~due, population.log_evidences).flatten()


def _next_time(particles: Annealed) -> float:
    """Return the largest t that keeps `KEPT_BY_STEP` of the effective sample."""
    gains = _some(particles.gains).double()
    log_shares = _some(particles.log_weights).double().where(gains.isfinite(), -math.inf)
    log_shares, gains = log_shares.log_softmax(0), gains.nan_to_num(0, 0, 0)
    steps = torch.logspace(*TRIED_STEPS, dtype=gains.dtype, device=gains.device).unsqueeze(1)
    mean, mean_square = ((log_shares + power * steps * gains).logsumexp(1) for power in (1, 2))
    safe = (2 * mean - mean_square >= math.log(KEPT_BY_STEP)).cumprod(0)
    return min(1.0, particles.time + float(steps[max(0, int(safe.sum()) - 1)]))


def metric_widths(particles: Annealed, path: Path) -> Tensor:
    """Return the metric's scales relative to the reference's: 1 / the typical slope of π_t.

    The particles' own spread is no guide, as they lie in many modes.
    """
    slopes = _some(path.reference.metric.whiten(particles.ensemble.gradients))
    slopes = _some(particles.whitened).lerp(slopes, particles.time).abs()
    return 1 / slopes.quantile(0.9, 0, keepdim=True).div(1.645).clamp(min=0.5)


def _some(rows: Tensor) -> Tensor:
    # An odd stride meets all groups.
    return rows[:: len(rows) // MOST_READ | 1]
