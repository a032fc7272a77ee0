"""How many particles and steps a model can afford.

Work is counted in operations on single numbers, never by a clock, so a seed fixes the whole run.
"""

import math

from torch_bdl.sampler.stage import SECOND, Context, Problem

# Enough to fill the vector units, and to put several particles in a mode of weight 2%; and the
# fewest that R-hat and birth-death work with.
PARTICLES, FEWEST_PARTICLES = 256, 32
# The cost of one particle's step up to which a model gets all the particles. Beyond it they fall
# with its root, as do the explorers from a tenth of it on.
CHEAP = 5e4
# The work of one draw that buys further steps: 10,000 draws then take some 40 seconds at most.
DRAW_WORK = 0.004 * SECOND
# Longer trajectories are too slow to tune.
MAX_STEPS = 256


def is_plain(context: Context) -> bool:
    """Whether sampling will use exact moves, with birth-death among them."""
    settings = context.settings
    return settings.birth_death == "metropolis" and settings.dynamics in ("kinetic", "mala")


def default_particles(target: Problem) -> int:
    affordable = PARTICLES * _share(target, CHEAP)
    return max(FEWEST_PARTICLES, 2 ** math.floor(math.log2(affordable)))


def explorers(context: Context) -> int:
    """Few particles are a reason for slow mixing, which is seen, not for a blind search."""
    usual = max(FEWEST_PARTICLES, round(PARTICLES * _share(context.base, CHEAP / 10)))
    asked = context.settings.particles / default_particles(context.base)
    return min(round(2 * usual * max(1, asked)), 4 * PARTICLES)


def population(context: Context) -> int:
    """Return the most particles that warm-up moves at once."""
    return max(PARTICLES, round(16 * PARTICLES * _share(context.base, CHEAP / 10) ** 2))


def work_a_draw(context: Context) -> float:
    """Return the most work between two draws of each particle."""
    return DRAW_WORK * _usual_particles(context)


def steps_a_draw(context: Context) -> int:
    """Return the most leapfrog steps between two draws of each particle."""
    step = context.work(_usual_particles(context))
    return max(FEWEST_PARTICLES, round(work_a_draw(context) / step))


def _usual_particles(context: Context) -> int:
    # A user who asks for few particles asks for few draws too, so the overhead is spread as usual.
    usual = context.base.own_particles(context.settings.dynamics) or default_particles(context.base)
    return max(context.settings.particles, usual)


def longest_trajectory(context: Context) -> int:
    return min(MAX_STEPS, steps_a_draw(context))


def _share(target: Problem, cheap: float) -> float:
    return min(1.0, math.sqrt(cheap / Context.row_cost(target)))
