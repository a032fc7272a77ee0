"""Anneal a first population, and choose between it and the search's Gaussians.

The search finds narrow modes, and the population handles rough ground. Each checks the other.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import cycled
from torch_bdl.core.gaussians import Gaussians, Partition
from torch_bdl.moves.annealed_offspring import Annealing
from torch_bdl.moves.isokinetic import Isokinetic
from torch_bdl.moves.kinetic import probability
from torch_bdl.moves.population import Population, metric_widths
from torch_bdl.sampler.annealing import annealing_of
from torch_bdl.sampler.budget import Budget, step_work
from torch_bdl.sampler.groups import LEAPFROG_STEPS, Groups, path_from
from torch_bdl.sampler.long_stage import Sweeps, Swept
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Findings, Settings
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup import effort
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.groups import sum_by
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.gaps import separated_modes
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.modes import joined_by_local_move
from torch_bdl.warmup.tune.tuner import Tuner

NOTE = (
    "The draws come from populations that were annealed from the prior's scale, in {} independent "
    "groups. That weighs the modes, listed or not. The ESS, R-hat and errors compare the groups."
)


def is_rough(basins: Basins, space: Space, generator: torch.Generator) -> bool:
    """Whether there are many basins, and offspring from their Gaussians are seldom accepted."""
    if len(basins) < WARMUP.rough_basins:
        return False
    annealing = annealing_from(basins.tuner, 1, space)
    old = annealing.weighted(basins.ensemble, space.potential, generator)
    new = annealing.offspring(old.labels, space.potential, generator)
    shares = (basins.gaussians.weights / torch.bincount(basins.labels))[basins.labels]
    acceptance = float(shares @ probability(new.log_weights - old.log_weights))
    return acceptance < WARMUP.rough_acceptance


def population_instead(found: Found, tuner: Tuner, context: Context) -> Sweeps[Sampling | Found]:
    """Return `Sampling` from a population, or else `found` with what the population showed.

    `tuner` has the Gaussians of the modes that are known.
    """
    space, found = context.space, replace(found, annealed=True)
    if space.frame.cell is not None:  # The population visits every copy.
        space = space.changed(cell=replace(space.frame.cell, confines=False))
    prior = space.target.draw_start(WARMUP.first_population, context.generator)
    groups = yield from first_population(reference_for(prior, space), replace(context, space=space))
    if groups is None:
        return found
    missed = _missed_share(groups, tuner, context.space, context.generator)
    uneven = groups.log_evidence[1] > WARMUP.population_error
    if missed > WARMUP.population_miss or uneven or _misses_a_peak(groups, tuner, context.space):
        return found.noted(log_evidence=groups.log_evidence)
    return sampling_from(groups, replace(context, space=space))


def can_try(found: Found, context: Context) -> bool:
    step = step_work(context.space.target)
    return not found.annealed and can_anneal(step, context.settings, context.budget)


def is_due(budget: Budget, space: Space) -> bool:
    """Whether the search has cost as much as a population would.

    Until then Gaussians get their chance. They are cheaper where they fit, and follow a funnel
    further into its neck than one shared metric does.
    """
    return budget.spent > _least_work(step_work(space.target))


def can_anneal(step: float, settings: Settings, budget: Budget) -> bool:
    """Whether a population is allowed, and affordable if one particle's step takes this work."""
    free = settings.has_exact_moves and settings.dynamics == "kinetic" and not settings.step_size
    has_time = budget.sweeps_left >= WARMUP.explore_sweeps
    enough = settings.particles >= WARMUP.groups // 2
    affordable = _least_work(step) < _allowed_work(budget)
    return free and settings.explore and has_time and enough and affordable


def reference_for(prior: Tensor, space: Space) -> Gaussians:
    """Return the diagonal Gaussian with the 95% intervals of the prior's draws (points, dim)."""
    low, high = prior.quantile(prior.new_tensor([0.025, 0.975]), 0, keepdim=True)
    scales = (high - low) / 3.92
    return Gaussians.from_scales((low + high) / 2, scales.where(scales > 0, 1.0), space.period)


def first_population(
    reference: Gaussians, context: Context, dearer: float = 1.0
) -> Sweeps[Groups | None]:
    """Anneal a small population, and size the later ones by it. None if it costs too much.

    `dearer` is a step's true work, as a multiple of what the budget counts.
    """
    space, budget, particles = context.space, context.budget, context.settings.particles
    count = min(WARMUP.groups, particles)
    size = _whole(max(WARMUP.first_population, particles), count)
    before, allowed = budget.spent, _allowed_work(budget) / dearer
    groups = Groups.begin(reference, size, count, space, context.generator)
    while not groups.has_draws:
        if budget.spent - before > allowed:
            return None
        groups, counts = groups.annealed(space, context.generator)
        yield Swept("anneal", groups.population.ensemble, space.frame, counts)
    if not groups.log_sums.isfinite().all():
        return None

    draws = max(size, WARMUP.population_draws)
    needed = WARMUP.population_ess * _inefficiency(groups.population, space)
    affordable = size * WARMUP.later_populations * allowed / (budget.spent - before)
    later = _whole(max(size, min(needed, affordable, 2 * draws)), count)
    return replace(groups, size=later, draws=draws)


def sampling_from(groups: Groups, context: Context) -> Sampling:
    population, space, particles = groups.population, context.space, context.settings.particles
    path = path_from(groups.reference, population.ensemble.size, space)
    widths = metric_widths(path.at(1.0, population.ensemble, population.log_weights), path)
    step_size = WARMUP.population_step * population.step_size
    tuning = Tuning(
        "kinetic",
        "population",
        population.log_weights.new_full((particles,), step_size),
        2 * LEAPFROG_STEPS,
        scales=(groups.reference.scales * widths).squeeze(0),
        retry=True,
        isokinetic=path.law is Isokinetic,
    )
    modes = None if space.base.countless_modes else _modes(population, tuning, context)
    findings = Findings(modes, notes=(NOTE.format(population.groups),))
    ensemble = population.ensemble.take(slice(particles))
    return Sampling(ensemble, tuning, findings, groups, frame=space.frame)


def _modes(population: Population, tuning: Tuning, context: Context) -> Partition | None:
    """Return the modes that a gap separates, or None if there are not several."""
    space, ensemble = context.space, population.ensemble
    images = space.symmetry.fold_particles(ensemble.positions)
    modes = separated_modes(images, population.groups, space.period)
    if modes is None:
        return None
    # The border of a symmetry's cell also makes gaps, but the local move crosses those.
    tuning = replace(tuning, step_sizes=cycled(tuning.step_sizes, WARMUP.particles))
    modes = joined_by_local_move(modes, ensemble, tuning, context)
    return modes if modes.count > 1 else None


def _least_work(step: float) -> float:
    """Return the least work for the first population, given that of one particle's step."""
    return WARMUP.first_population * WARMUP.shortest_annealing * LEAPFROG_STEPS * step


def _allowed_work(budget: Budget) -> float:
    """Return the most work for the first population."""
    return WARMUP.population_work * effort.work_budget(budget)


def _whole(particles: float, groups: int) -> int:
    return math.ceil(particles / groups) * groups


def _inefficiency(population: Population, space: Space) -> float:
    """Return the particles per effective draw, for nearly the worst coordinate."""
    images = space.symmetry.fold_particles(population.ensemble.positions)
    means = population.by_group(images).mean(0)
    ratios = means.var(0) / images.var(0) * len(images) / population.groups
    return max(1.0, float(ratios.nan_to_num(1.0).quantile(0.95)))


def annealing_from(tuner: Tuner, length: int, space: Space) -> Annealing:
    """Return the paths of `length` steps from the tuner's Gaussians."""
    tuning = tuner.tuning(Settings(0, most_steps=WARMUP.round))
    return annealing_of(replace(tuning, path_length=length), space)


def _missed_share(groups: Groups, tuner: Tuner, space: Space, generator: torch.Generator) -> float:
    """Return the mass in the search's basins that the population lacks, relative to its own."""
    annealing, count = annealing_from(tuner, WARMUP.round, space), len(tuner)
    labels = annealing.labels(2 * WARMUP.particles, generator)
    log_weights = annealing.offspring(labels, space.potential, generator).log_weights.double()
    log_weights = log_weights + space.symmetry.log_copies - groups.log_evidence[0]
    weights = log_weights.clamp(max=100).exp() / len(labels)
    # Leave out each basin's largest weight, which may be chance.
    largest = weights.new_zeros(count).scatter_reduce(0, labels, weights, "amax")
    masses = sum_by(weights, labels, count) - largest
    images = space.symmetry.in_own_copy(groups.population.ensemble.positions)
    shares = torch.bincount(tuner.gaussians.nearest(images), minlength=count) / len(images)
    return float((masses - 2 * shares).clamp(min=0).sum())


def _misses_a_peak(groups: Groups, tuner: Tuner, space: Space) -> bool:
    """Whether the search found mass at a higher density than any particle of the population has.

    That is a narrow mode or a funnel's neck, and the Gaussians understate the mass of a neck.
    """
    typical = space.at(tuner.gaussians.means).potentials + space.target.dim / 2
    unreached = typical < groups.population.ensemble.potentials.min()
    return float(tuner.gaussians.weights[unreached].sum()) > WARMUP.unseen_limit
