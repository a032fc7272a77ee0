"""One sweep with fixed settings: a local move, then birth-death."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Region
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.labels import LabelTable
from torch_bdl.core.marginals import Marginal
from torch_bdl.core.metric import DiagonalMetric, Metric
from torch_bdl.core.records import Record
from torch_bdl.moves.birth_death import birth_death_move
from torch_bdl.moves.clock import clock_move
from torch_bdl.moves.isokinetic import Isokinetic
from torch_bdl.moves.kinetic import Newtonian, kinetic_move, mode_kinetic_move
from torch_bdl.moves.offspring import ModeKernels, OffspringLaw, PartByPart, PlainKernels
from torch_bdl.moves.outcome import Counts, Outcome, Turnover
from torch_bdl.moves.redraw import across_copies, redraw_move
from torch_bdl.moves.relabel import LabelledPotential, labelled_birth_death_move, swap_move
from torch_bdl.moves.unadjusted import check_stable, unadjusted_move
from torch_bdl.sampler.stage import Context, Findings, Stage
from torch_bdl.sampler.trajectory import compiled_trajectory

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
        if context.near_cell:
            ensemble, counts, _ = near_symmetry_sweep(self.ensemble, self.tuning, context)
        else:
            ensemble, counts = sweep(self.ensemble, self.tuning, context)
        return replace(self, ensemble=ensemble), counts


def sweep(ensemble: Ensemble, tuning: Tuning, context: Context) -> tuple[Ensemble, Counts]:
    outcome = turnover = None
    if tuning.dynamics is not None:
        ensemble, outcome = local_move(ensemble, tuning, context)
    if tuning.birth_death is not None:
        ensemble, turnover = _birth_death(ensemble, tuning, context)
        for _ in range(1, tuning.generations):
            ensemble, later = _birth_death(ensemble, tuning, context)
            turnover = turnover.then(later)
    if not tuning.marginals:
        return ensemble, Counts(outcome, turnover)
    ensemble, redrawn = _redraw(ensemble, tuning, context)
    return ensemble, Counts(outcome, turnover, redrawn=redrawn)


def near_symmetry_sweep(
    ensemble: Ensemble, tuning: Tuning, context: Context
) -> tuple[Ensemble, Counts, tuple[Ensemble, Tensor]]:
    """Do a sweep under a near symmetry: swap labels, then move each particle's image.

    The moves act on the images because the Gaussians are fitted in the cell only.

    Returns:
        The particles, the counts, and the images with their labels.
    """
    cell, redrawn = context.near_cell, None
    assert cell is not None
    if tuning.marginals:
        ensemble, redrawn = _redraw(ensemble, tuning, context)
    for factor in cell.factors:
        for _ in range(len(factor)):
            ensemble = swap_move(ensemble, context.potential, cell, factor, context.generator)
    positions, labels = cell.folded(ensemble.positions)
    potential = LabelledPotential(context.potential, cell, labels)
    images, outcome = local_move(
        potential.folded(positions, ensemble), tuning, context, None, potential
    )
    law_of, turnover = partial(_offspring_law, tuning=tuning, context=context), None
    for _ in range(tuning.generations):
        images, labels, later = labelled_birth_death_move(
            images, potential, law_of, tuning.label_tables, context.inside, context.generator
        )
        potential = replace(potential, labels=labels)
        turnover = later if turnover is None else turnover.then(later)
    return potential.unfolded(images), Counts(outcome, turnover, redrawn), (images, labels)


def local_move(
    ensemble: Ensemble,
    tuning: Tuning,
    context: Context,
    labels: Tensor | None = None,
    labelled: LabelledPotential | None = None,
) -> tuple[Ensemble, Outcome]:
    """Move each particle by itself.

    Args:
        labels: the Gaussian that each particle uses, (particles,). If None, it is drawn at random.
        labelled: the potential, if the particles are images in the cell of a near symmetry.
    """
    if tuning.dynamics in UNADJUSTED:
        return _unadjusted(ensemble, tuning, context)

    gaussians = tuning.gaussians
    step_sizes = tuning.step_sizes
    options: dict[str, Any] = {
        "law": Isokinetic if tuning.isokinetic else Newtonian,
        "jitter": tuning.dynamics != "mala",
        "retry": tuning.retry,
        "region": _confining_region(context),
        "potential_of": labelled and labelled.take,
    }
    potential = labelled or context.potential
    if labelled is None and context.boundaries is None and context.team.size == 1:
        options["compiled"] = partial(compiled_trajectory, context)

    common = tuning.leapfrog_steps, context.boundaries, context.generator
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


def _unadjusted(ensemble: Ensemble, tuning: Tuning, context: Context) -> tuple[Ensemble, Outcome]:
    tamed = tuning.dynamics == "tamed_ula"

    moved, failed = unadjusted_move(
        ensemble, context.potential, tuning.time_step, tamed, context.boundaries, context.generator
    )
    if not tamed:
        check_stable(ensemble, moved, failed, tuning.time_step)
    step_size = torch.full_like(ensemble.potentials, tuning.time_step)
    acceptance = failed.logical_not().to(step_size.dtype)
    return moved, Outcome(acceptance, failed, torch.zeros_like(failed), step_size)


def _redraw(ensemble: Ensemble, tuning: Tuning, context: Context) -> tuple[Ensemble, Tensor]:
    """Redraw the next parts in turn. Also return the births per part, shape (marginals,)."""
    walls = None if context.boundaries is None else context.within_walls

    def move(current: Ensemble) -> tuple[Ensemble, Tensor]:
        births = [current.potentials.new_zeros((), dtype=torch.long)] * len(tuning.marginals)
        for turn in range(context.epoch * tuning.redrawn, (context.epoch + 1) * tuning.redrawn):
            part = turn % len(births)
            current, births[part] = redraw_move(
                current, context.potential, tuning.marginals[part], walls, context.generator
            )
        return current, torch.stack(births)

    if context.frame.cell is None or context.near_cell:
        return move(ensemble)
    copies = context.in_any_copy, context.in_own_copy
    return across_copies(ensemble, context.potential, move, *copies, context.inside)


def _birth_death(ensemble: Ensemble, tuning: Tuning, context: Context) -> tuple[Ensemble, Turnover]:
    if tuning.birth_death == "clock":
        ensemble, clocks = clock_move(
            ensemble, tuning.time_step, tuning.bandwidth, context.period, context.generator
        )
        return ensemble, Turnover(
            clocks.events, isolation=clocks.isolation, imbalance=clocks.imbalance
        )
    law_of = partial(_offspring_law, tuning=tuning, context=context)
    return birth_death_move(
        ensemble,
        context.potential,
        law_of,
        context.boundaries,
        context.generator,
        _confining_region(context),
    )


def _offspring_law(parents: Tensor, tuning: Tuning, context: Context) -> OffspringLaw:
    if tuning.parts:
        return PartByPart(tuning.parts, context.region)
    if tuning.gaussians is None:
        return PlainKernels(parents, tuning.bandwidth, context.period)
    return ModeKernels(parents, tuning.gaussians, tuning.bandwidth)


def _confining_region(context: Context) -> Region | None:
    """Return the region if a cell confines the moves. They handle walls by themselves."""
    cell = context.frame.cell
    return context.region if cell is not None and cell.confines else None
