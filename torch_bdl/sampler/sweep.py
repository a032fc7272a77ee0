"""One sweep with fixed settings: a local move, then birth-death."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Region
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.marginals import Marginal
from torch_bdl.core.metric import DiagonalMetric, Metric
from torch_bdl.core.records import Record
from torch_bdl.moves.clock import clock_move
from torch_bdl.moves.isokinetic import Isokinetic
from torch_bdl.moves.kinetic import Newtonian, kinetic_move, mode_kinetic_move
from torch_bdl.moves.offspring import ModeKernels, OffspringLaw, PartByPart, PlainKernels
from torch_bdl.moves.outcome import Counts, Outcome, Turnover
from torch_bdl.moves.redraw import redraw_move
from torch_bdl.moves.unadjusted import check_stable, unadjusted_move
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Findings, Stage
from torch_bdl.sampler.trajectory import compiled_trajectory
from torch_bdl.symmetry.base import Images
from torch_bdl.symmetry.labels import LabelTable
from torch_bdl.symmetry.moves import (
    LabelledPotential,
)

UNADJUSTED = ("ula", "tamed_ula")


@dataclass(frozen=True)
class Tuning(Record):
    """The settings of a sweep.

    The metric is `gaussians` if set, otherwise `scales` if set, otherwise the identity.
    """

    dynamics: str | None
    birth_death: str | None
    step_sizes: Tensor  # leapfrog's ε: (gaussians,) with `gaussians`, else (particles,)
    leapfrog_steps: int = 1
    gaussians: Gaussians | None = None
    scales: Tensor | None = None  # (particles, dim)
    time_step: float = 0.0  # Δt of the unadjusted moves and of the clocks
    bandwidth: float = 1.0
    thinning: int = 1  # sweeps between two batches of draws
    retry: bool = False  # whether an unstable trajectory is retried with shorter steps
    isokinetic: bool = False
    marginals: tuple[Marginal, ...] = ()  # the proposal of each part that gets redraws
    redrawn: int = 1  # the number of redraws in a sweep
    parts: tuple[Marginal, ...] = ()  # if set, offspring are drawn from the product of these
    generations: int = 1  # birth-death moves in a sweep
    local_period: int = 1  # the local move is made once in this many sweeps
    tapered_from: int | None = None  # the sweep from which a network's own sweeps get shorter
    # Proposals for a near symmetry's labels, one per factor.
    label_tables: tuple[LabelTable, ...] = ()


@dataclass(frozen=True)
class Sampling(Stage):
    """The last stage. The moves no longer adapt, so the exact ones keep the target invariant."""

    phase: ClassVar[str] = "sample"
    tuning: Tuning
    findings: Findings

    @property
    def mode_count(self) -> int:
        return 0 if self.findings.partition is None else self.findings.partition.count

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        space, epoch = context.space, context.budget.epoch
        images, counts = sweep(self.ensemble, self.tuning, space, context.generator, epoch)
        return replace(self, ensemble=images.particles), counts


def sweep(
    ensemble: Ensemble, tuning: Tuning, space: Space, generator: torch.Generator, epoch: int = 0
) -> tuple[Images, Counts]:
    """Make each move once. The sweep's number, `epoch`, decides whose turn it is."""
    symmetry, outcome, turnover, redrawn = space.symmetry, None, None, None
    if tuning.marginals and symmetry.redraws_first:
        ensemble, redrawn = _redraw(ensemble, tuning, space, generator, epoch)
    images = symmetry.images(ensemble, space.potential, generator)
    if tuning.dynamics is not None and epoch % tuning.local_period == 0:
        ensemble, outcome = local_move(images.ensemble, tuning, space, generator, own=images.own)
        images = replace(images, ensemble=ensemble)
    if tuning.birth_death is not None:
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
    if own is None and space.boundaries is None and space.evaluator.team.size == 1:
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
