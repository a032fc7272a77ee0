"""One sweep with fixed settings: a local move, then birth-death."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Region
from torch_bdl.core.metric import DiagonalMetric, Metric
from torch_bdl.moves.clock import clock_move
from torch_bdl.moves.isokinetic import Isokinetic
from torch_bdl.moves.kinetic import Newtonian, kinetic_move, mode_kinetic_move
from torch_bdl.moves.offspring import ModeKernels, OffspringLaw, PartByPart, PlainKernels
from torch_bdl.moves.outcome import Counts, Outcome, Turnover
from torch_bdl.moves.redraw import redraw_move
from torch_bdl.moves.unadjusted import check_stable, unadjusted_move
from torch_bdl.sampler.annealing import annealed_birth_death
from torch_bdl.sampler.groups import Groups
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Findings, Stage
from torch_bdl.sampler.trajectory import can_compile, compiled_trajectory
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.symmetry.base import Images
from torch_bdl.symmetry.moves import (
    LabelledPotential,
)

UNADJUSTED = ("ula", "tamed_ula")


@dataclass(frozen=True)
class Sampling(Stage):
    """The last stage. The moves no longer adapt, so the exact ones keep the target invariant."""

    phase: ClassVar[str] = "sample"
    tuning: Tuning
    findings: Findings
    groups: Groups | None = None  # if the draws come from annealed populations

    @property
    def mode_count(self) -> int:
        return 0 if self.findings.partition is None else self.findings.partition.count

    @property
    def has_draws(self) -> bool:
        """False while a new population is being annealed."""
        return self.groups is None or self.groups.has_draws

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        space, epoch = context.space, context.budget.epoch
        if self.groups is not None:
            return self._from_groups(self.groups, space, context.generator)
        images, counts = sweep(self.ensemble, self.tuning, space, context.generator, epoch)
        return replace(self, ensemble=images.particles), counts

    def _from_groups(
        self, groups: Groups, space: Space, generator: torch.Generator
    ) -> tuple[Stage, Counts]:
        """Move the population's next few particles, or anneal a new one if it is used up."""
        counts = Counts()
        if groups.left <= 0 or not groups.has_draws:
            groups, counts = groups.annealed(space, generator)
        if not groups.has_draws:
            return replace(self, groups=groups), counts
        rows = groups.next_rows(self.ensemble.size)
        start = groups.population.ensemble.take(rows)
        start = space.symmetry.images(start, space.potential, generator).particles
        moved, outcome = local_move(start, self.tuning, space, generator)
        stage = replace(self, ensemble=moved, groups=groups.after_batch(rows, moved))
        return stage, counts._replace(local=outcome)


def sweep(
    ensemble: Ensemble, tuning: Tuning, space: Space, generator: torch.Generator, epoch: int = 0
) -> tuple[Images, Counts]:
    """Make each move once. The sweep's number, `epoch`, decides whose turn it is."""
    symmetry, outcome, turnover, redrawn = space.symmetry, None, None, None
    if tuning.marginals and symmetry.redraws_first:
        ensemble, redrawn = _redraw(ensemble, tuning, space, generator, epoch)
    images = symmetry.images(ensemble, space.potential, generator)
    is_due = tuning.dynamics is not None and epoch % tuning.local_period == 0
    for _ in range(tuning.local_repeats if is_due else 0):
        ensemble, outcome = local_move(images.ensemble, tuning, space, generator, own=images.own)
        images = replace(images, ensemble=ensemble)
    if tuning.birth_death is not None and tuning.path_length > 1:
        images, turnover = annealed_birth_death(images, tuning, space, generator)
    elif tuning.birth_death is not None:
        images, turnover = _birth_death(images, tuning, space, generator)
        for _ in range(1, tuning.generations):
            images, later = _birth_death(images, tuning, space, generator)
            turnover = turnover.then(later)
    if tuning.marginals and not symmetry.redraws_first:
        ensemble, redrawn = _redraw(images.ensemble, tuning, space, generator, epoch)
        images = replace(images, ensemble=ensemble)
    return images, Counts(outcome, turnover, redrawn)


def local_move(
    ensemble: Ensemble,
    tuning: Tuning,
    space: Space,
    generator: torch.Generator,
    labels: Tensor | None = None,
    own: LabelledPotential | None = None,
) -> tuple[Ensemble, Outcome]:
    """Move each particle by itself.

    Args:
        labels: the Gaussian that each particle uses, (particles,). If None, it is drawn at random.
        own: each particle's potential, if they differ.
    """
    if tuning.dynamics in UNADJUSTED:
        return _unadjusted(ensemble, tuning, space, generator)

    gaussians = tuning.gaussians
    step_sizes = tuning.step_sizes
    options: dict[str, Any] = {
        "law": Isokinetic if tuning.isokinetic else Newtonian,
        "jitter": tuning.dynamics != "mala",
        "retry": tuning.retry,
        "region": _confining_region(space),
        "potential_of": own and own.take,
    }
    potential = own or space.potential
    if own is None and can_compile(space):
        options["compiled"] = partial(compiled_trajectory, space)

    common = tuning.leapfrog_steps, space.boundaries, generator
    if gaussians is None:
        scales = (
            ensemble.positions.new_ones(ensemble.size, 1)
            if tuning.scales is None
            else tuning.scales
        )
        metric: Metric = DiagonalMetric(scales)
    elif labels is None:
        return mode_kinetic_move(ensemble, potential, gaussians, step_sizes, *common, **options)
    else:
        metric, step_sizes = gaussians.metric(labels), step_sizes[labels]
    return kinetic_move(ensemble, potential, metric, step_sizes, *common, **options)


def _unadjusted(
    ensemble: Ensemble, tuning: Tuning, space: Space, generator: torch.Generator
) -> tuple[Ensemble, Outcome]:
    tamed = tuning.dynamics == "tamed_ula"

    moved, failed = unadjusted_move(
        ensemble, space.potential, tuning.time_step, tamed, space.boundaries, generator
    )
    if not tamed:
        check_stable(ensemble, moved, failed, tuning.time_step)
    step_size = torch.full_like(ensemble.potentials, tuning.time_step)
    acceptance = failed.logical_not().to(step_size.dtype)
    return moved, Outcome(acceptance, failed, torch.zeros_like(failed), step_size)


def _redraw(
    ensemble: Ensemble, tuning: Tuning, space: Space, generator: torch.Generator, epoch: int
) -> tuple[Ensemble, Tensor]:
    """Redraw the next parts in turn. Also return the births per part, shape (marginals,)."""
    walls = None if space.boundaries is None else space.within_walls

    def move(current: Ensemble) -> tuple[Ensemble, Tensor]:
        births = [current.potentials.new_zeros((), dtype=torch.long)] * len(tuning.marginals)
        for turn in range(epoch * tuning.redrawn, (epoch + 1) * tuning.redrawn):
            part = turn % len(births)
            current, births[part] = redraw_move(
                current, space.potential, tuning.marginals[part], walls, generator
            )
        return current, torch.stack(births)

    return space.symmetry.redrawn(ensemble, move, space.potential, space.inside, generator)


def _birth_death(
    images: Images, tuning: Tuning, space: Space, generator: torch.Generator
) -> tuple[Images, Turnover]:
    if tuning.birth_death == "clock":
        ensemble, clocks = clock_move(
            images.ensemble, tuning.time_step, tuning.bandwidth, space.period, generator
        )
        turnover = Turnover(clocks.events, isolation=clocks.isolation, imbalance=clocks.imbalance)
        return Images(ensemble), turnover
    law_of, region = partial(_offspring_law, tuning=tuning, space=space), _confining_region(space)
    return images.after_birth_death(
        space.potential, law_of, tuning.label_tables, space.boundaries, generator, region
    )


def _offspring_law(parents: Tensor, tuning: Tuning, space: Space) -> OffspringLaw:
    if tuning.parts:
        return PartByPart(tuning.parts, space.region)
    if tuning.gaussians is None:
        return PlainKernels(parents, tuning.bandwidth, space.period)
    return ModeKernels(parents, tuning.gaussians, tuning.bandwidth)


def _confining_region(space: Space) -> Region | None:
    """Return the region if a cell confines the moves. They handle walls by themselves."""
    return space.region if space.symmetry.confines else None
