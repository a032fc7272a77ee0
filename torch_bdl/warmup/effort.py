"""How many particles and steps a model can afford.

Work is counted in scalar operations and never timed, so a seed fixes the whole run.
"""

import math

from torch_bdl.core.gaussians import Gaussians
from torch_bdl.problem import Problem
from torch_bdl.sampler.budget import Budget, step_work
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.numbers import WARMUP


def default_particles(target: Problem) -> int:
    affordable = WARMUP.particles * _effort_fraction(target, WARMUP.cheap_step)
    return max(WARMUP.fewest_particles, 2 ** math.floor(math.log2(affordable)))


def explorers(budget: Budget) -> int:
    """Return the number of explorers.

    It does not fall when the user asks for few particles: slow mixing shows in the diagnostics, but
    a missed mode does not.
    """
    usual = max(
        WARMUP.fewest_particles,
        round(WARMUP.particles * _effort_fraction(budget.base, WARMUP.cheap_step / 10)),
    )
    asked = budget.particles / default_particles(budget.base)
    return min(round(2 * usual * max(1, asked)), 4 * WARMUP.particles)


def population(budget: Budget) -> int:
    """Return the most particles that warm-up moves at once."""
    return max(
        WARMUP.particles,
        round(16 * WARMUP.particles * _effort_fraction(budget.base, WARMUP.cheap_step / 10) ** 2),
    )


def probes(known: Gaussians, target: Problem, budget: Budget) -> int:
    """Return how many probes to evaluate in the search for narrow modes."""
    # The work per probe: its gradient, and about this much to draw and score it.
    cost = step_work(target) + known.dim * len(known) * (20 + known.rank / 4)
    enough = 4096 * 4 ** min(known.dim, 3)  # Fewer points cover a space of low dimension.
    return max(2 * explorers(budget), int(min(WARMUP.probe_work / cost, enough)))


def work_budget(budget: Budget) -> float:
    """Return the search's work budget, which grows with the number of warm-up steps."""
    return WARMUP.search_work * math.sqrt(budget.sweeps / 500)


def is_over_budget(budget: Budget, times: float = 1) -> bool:
    """Whether warm-up has used more than `times` the search's work budget."""
    return budget.spent > times * work_budget(budget)


def search_sweeps_left(budget: Budget) -> int:
    """Return the sweeps left before the tuning must begin."""
    return round(budget.sweeps_left - WARMUP.share * budget.sweeps)


def work_per_draw(budget: Budget) -> float:
    """Return the most work between two draws of each particle."""
    return WARMUP.work_per_draw * _usual_particles(budget)


def steps_per_draw(space: Space, budget: Budget) -> int:
    """Return the most leapfrog steps between two draws of each particle."""
    step = space.work(_usual_particles(budget))
    return max(WARMUP.fewest_particles, round(work_per_draw(budget) / step))


def _usual_particles(budget: Budget) -> int:
    # A user who asks for few particles also asks for few draws, so keep the default budget.
    return max(budget.particles, budget.usual_particles or default_particles(budget.base))


def longest_trajectory(space: Space, budget: Budget) -> int:
    return min(WARMUP.most_steps, steps_per_draw(space, budget))


def _effort_fraction(target: Problem, cheap: float) -> float:
    """Return the fraction of the default effort for a target whose step costs over `cheap`."""
    return min(1.0, math.sqrt(cheap / step_work(target)))
