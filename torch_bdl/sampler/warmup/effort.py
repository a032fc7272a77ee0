"""How many particles and steps a model can afford.

Work is counted in scalar operations and never timed, so a seed fixes the whole run.
"""

import math

from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.stage import Context, Problem
from torch_bdl.sampler.warmup.numbers import WARMUP


def has_exact_moves(context: Context) -> bool:
    """Whether sampling will use exact moves, with birth-death among them."""
    settings = context.settings
    return settings.birth_death == "metropolis" and settings.dynamics in ("kinetic", "mala")


def default_particles(target: Problem) -> int:
    affordable = WARMUP.particles * _effort_fraction(target, WARMUP.cheap_step)
    return max(WARMUP.fewest_particles, 2 ** math.floor(math.log2(affordable)))


def explorers(context: Context) -> int:
    """Return the number of explorers.

    It does not fall when the user asks for few particles: slow mixing shows in the diagnostics, but
    a missed mode does not.
    """
    usual = max(
        WARMUP.fewest_particles,
        round(WARMUP.particles * _effort_fraction(context.base, WARMUP.cheap_step / 10)),
    )
    asked = context.settings.particles / default_particles(context.base)
    return min(round(2 * usual * max(1, asked)), 4 * WARMUP.particles)


def population(context: Context) -> int:
    """Return the most particles that warm-up moves at once."""
    return max(
        WARMUP.particles,
        round(16 * WARMUP.particles * _effort_fraction(context.base, WARMUP.cheap_step / 10) ** 2),
    )


def probes(known: Gaussians, context: Context) -> int:
    """Return how many probes to evaluate in the search for narrow modes."""
    # The work per probe: its gradient, and about this much to draw and score it.
    cost = context.row_cost(context.target) + known.dim * len(known) * (20 + known.rank / 4)
    enough = 4096 * 4 ** min(known.dim, 3)  # Fewer points cover a space of low dimension.
    return max(2 * explorers(context), int(min(WARMUP.probe_work / cost, enough)))


def work_budget(context: Context) -> float:
    """Return the search's work budget, which grows with the number of warm-up steps."""
    return WARMUP.search_work * math.sqrt(context.budget / 500)


def is_over_budget(context: Context, times: int = 1) -> bool:
    """Whether warm-up has used more than `times` the search's work budget."""
    return context.spent > times * work_budget(context)


def search_sweeps_left(context: Context) -> int:
    """Return the sweeps left before the tuning must begin."""
    return round(context.sweeps_left - WARMUP.share * context.budget)


def work_per_draw(context: Context) -> float:
    """Return the most work between two draws of each particle."""
    return WARMUP.work_per_draw * _usual_particles(context)


def steps_per_draw(context: Context) -> int:
    """Return the most leapfrog steps between two draws of each particle."""
    step = context.work(_usual_particles(context))
    return max(WARMUP.fewest_particles, round(work_per_draw(context) / step))


def _usual_particles(context: Context) -> int:
    # A user who asks for few particles also asks for few draws, so keep the default budget.
    usual = context.usual_particles or default_particles(context.base)
    return max(context.settings.particles, usual)


def longest_trajectory(context: Context) -> int:
    return min(WARMUP.most_steps, steps_per_draw(context))


def _effort_fraction(target: Problem, cheap: float) -> float:
    """Return the fraction of the default effort for a target whose step costs over `cheap`."""
    return min(1.0, math.sqrt(cheap / Context.row_cost(target)))
