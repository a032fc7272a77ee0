"""How many particles and steps a model can afford.

Work is counted in operations on single numbers, never by a clock, so a seed fixes the whole run.
"""

import math

from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.stage import Context, Problem
from torch_bdl.sampler.warmup.numbers import WARMUP


def is_plain(context: Context) -> bool:
    """Whether sampling will use exact moves, with birth-death among them."""
    settings = context.settings
    return settings.birth_death == "metropolis" and settings.dynamics in ("kinetic", "mala")


def default_particles(target: Problem) -> int:
    affordable = WARMUP.particles * _share(target, WARMUP.cheap_step)
    return max(WARMUP.fewest_particles, 2 ** math.floor(math.log2(affordable)))


def explorers(context: Context) -> int:
    """Few particles are a reason for slow mixing, which is seen, not for a blind search."""
    usual = max(
        WARMUP.fewest_particles,
        round(WARMUP.particles * _share(context.base, WARMUP.cheap_step / 10)),
    )
    asked = context.settings.particles / default_particles(context.base)
    return min(round(2 * usual * max(1, asked)), 4 * WARMUP.particles)


def population(context: Context) -> int:
    """Return the most particles that warm-up moves at once."""
    return max(
        WARMUP.particles,
        round(16 * WARMUP.particles * _share(context.base, WARMUP.cheap_step / 10) ** 2),
    )


def probes(known: Gaussians, context: Context) -> int:
    """Return how many single points to try, to look for narrow modes."""
    # Making and judging a point costs about this much, beside its gradient.
    cost = context.row_cost(context.target) + known.dim * len(known) * (20 + known.rank / 4)
    enough = 4096 * 4 ** min(known.dim, 3)  # A few dimensions are soon covered.
    return max(2 * explorers(context), int(min(WARMUP.probe_work / cost, enough)))


def work_allowed(context: Context) -> float:
    return WARMUP.search_work * math.sqrt(context.budget / 500)


def is_spent(context: Context, times: int = 1) -> bool:
    """Whether warm-up has done so many times the work that the search is allowed."""
    return context.spent > times * work_allowed(context)


def spare_sweeps(context: Context) -> int:
    """Return the sweeps left before the tuning must begin."""
    return round(context.sweeps_left - WARMUP.share * context.budget)


def work_a_draw(context: Context) -> float:
    """Return the most work between two draws of each particle."""
    return WARMUP.work_a_draw * _usual_particles(context)


def steps_a_draw(context: Context) -> int:
    """Return the most leapfrog steps between two draws of each particle."""
    step = context.work(_usual_particles(context))
    return max(WARMUP.fewest_particles, round(work_a_draw(context) / step))


def _usual_particles(context: Context) -> int:
    # A user who asks for few particles asks for few draws too, so the overhead is spread as usual.
    usual = context.base.own_particles(context.settings.dynamics) or default_particles(context.base)
    return max(context.settings.particles, usual)


def longest_trajectory(context: Context) -> int:
    return min(WARMUP.most_steps, steps_a_draw(context))


def _share(target: Problem, cheap: float) -> float:
    return min(1.0, math.sqrt(cheap / Context.row_cost(target)))
