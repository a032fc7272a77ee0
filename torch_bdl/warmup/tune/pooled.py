"""The end of warm-up when the Gaussians fit the posterior too badly for birth-death.

They would then only slow the local move, which is rejected when it passes from one Gaussian to
another, or out of a symmetry's cell. So all particles share one metric, and may leave the cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians, Partition
from torch_bdl.sampler.long_stage import LongStage, Sweeps
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Settings, Stage
from torch_bdl.sampler.sweep import Sampling, Tuning
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.groups import lowest_by, refined
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.fit import refit
from torch_bdl.warmup.tune.freeze import frozen
from torch_bdl.warmup.tune.mixing import Mixing
from torch_bdl.warmup.tune.modes import joined_by_crossings, missing_weight
from torch_bdl.warmup.tune.round import one_round, settled_part
from torch_bdl.warmup.tune.tuner import Tuner

DROPPED = (
    "Warm-up removed a few particles from places that few starting points reached, and whose "
    "weight it estimated at under 1 in 1,000."
)


@dataclass(frozen=True)
class Pooled(LongStage):
    """One round with a shared metric. The first rows of the ensemble are explorers.

    They act like Stan's dispersed chains. If they come to agree with the other particles, the many
    basins that the search found were parts of one mode.
    """

    phase: ClassVar[str] = "balance"
    tuner: Tuner  # with one Gaussian
    gaussians: Gaussians  # the earlier fit, kept to identify the modes
    found: Found
    stiff: bool
    mixing: Mixing
    images: tuple[Ensemble, ...] = ()  # the particles' images in the cell, one ensemble per sweep

    @classmethod
    def begin(
        cls,
        history: Sequence[Ensemble],
        tuner: Tuner,
        found: Found,
        stiff: bool,
        mixing: Mixing,
        context: Context,
    ) -> "Pooled":
        space, generator = context.space, context.generator
        if likely := without_unlikely_basins(history, found.basins):
            history, found = likely, found.noted([DROPPED])
        if (cell := space.frame.cell) is not None:
            space = space.changed(cell=replace(cell, confines=False))
        step = tuner.step_sizes.min().unsqueeze(0)
        shared = replace(tuner, gaussians=_one_gaussian(history, space, generator), step_sizes=step)
        ends = found.ends.independent() if context.settings.explore else found.ends
        explorers = ends.ensemble.take(lowest_by(ends.ensemble.potentials, refined(ends.lineages)))
        parts = (
            explorers.cycled(WARMUP.pooled_explorers),
            history[-1].cycled(context.settings.particles),
        )
        ensemble = space.at(space.symmetry.in_any_copy(Ensemble.join(parts).positions, generator))
        mixing = Mixing(mixing.acceptance)
        return cls(ensemble, shared, tuner.gaussians, found, stiff, mixing, frame=space.frame)

    def sweeps(self, context: Context) -> Sweeps[Stage]:
        space, budget = context.space, context.budget
        done = yield from one_round(self.ensemble, self.tuner, context, self.tuning, deaths=False)
        # Particles need not mix between copies, so measure mixing on their images in the cell.
        images = [
            e._replace(positions=space.symmetry.in_own_copy(e.positions)) for e in done.history
        ]
        particles = slice(WARMUP.pooled_explorers, None)
        own = torch.zeros_like(done.last.ensemble.potentials).long()
        settled = [past.take(particles) for past in settled_part(done.history)]
        tuner = done.tuner.lengthened(settled, own[: settled[0].size], context)
        if self.mixing.rounds < 2:  # The later rounds tune the step and the length for this metric.
            tuner = tuner.with_fit(_one_gaussian(settled, space, context.generator))
        history = [past.take(particles) for past in images]
        mixing = self.mixing.after(history, self.mixing.acceptance)
        stage = replace(
            self,
            ensemble=done.last.ensemble,
            tuner=tuner,
            mixing=mixing,
            images=(*self.images, *history),
        )
        yield done.last
        over = mixing.is_over_budget(budget) or budget.sweeps_left < WARMUP.round
        if over or (mixing.rounds >= 4 and mixing.settled):
            return stage._frozen(disagreement(images, WARMUP.pooled_explorers), context)
        return replace(stage, images=stage.images[-4 * WARMUP.round :])

    def tuning(self, tuner: Tuner, settings: Settings) -> Tuning:
        # One step size cannot suit every region, so unstable trajectories are retried.
        return replace(tuner.tuning(settings), retry=self.stiff)

    def _frozen(self, apart: float, context: Context) -> Sampling:
        # A Gaussian that no particle is in was fitted to outliers.
        used = self.gaussians.nearest(Ensemble.join(self.images).positions).unique()
        pieces = Partition(self.gaussians.take(used), refined(used), len(used))
        modes = joined_by_crossings(
            pieces, [past.positions for past in self.images], both_ways=False
        )
        ensemble = self.ensemble.take(slice(WARMUP.pooled_explorers, None))
        tuning = self.tuning(self.tuner, context.settings)
        unseen = missing_weight(self.found, modes, ensemble, None, context)
        unseen = min(unseen, apart) if modes.count == 1 else unseen
        findings = self.found.noted(partition=modes, unseen=unseen).findings
        return frozen(ensemble, tuning, self.mixing, findings, False, context)


def without_unlikely_basins(
    history: Sequence[Ensemble], basins: Basins
) -> Sequence[Ensemble] | None:
    """Drop the particles in basins that are light and that few explorers reached, if any.

    Balance gave those basins more particles than their weight, for birth-death to remove. That has
    failed, and one particle that stays in such a basin would distort the sds.
    """
    unlikely = ~basins.heavy & (basins.hits < WARMUP.rare_share * basins.hits.sum())
    dropped = unlikely[basins.gaussians.nearest(history[-1].positions)]
    if not 0 < dropped.double().mean() < WARMUP.rare_share:
        return None
    return [past.take((~dropped).nonzero().squeeze(1)) for past in history]


def disagreement(history: Sequence[Ensemble], count: int) -> float:
    """Return the fraction of the first `count` rows that differ from the rest at a similar V.

    Rows at a much higher V are in traps, and do not count. Return 1 unless most rows agree.
    """
    rows = [torch.cat([e.positions, e.potentials.unsqueeze(1)], 1) for e in history]
    means = torch.stack(rows).mean(0)
    offsets = (means - means[count:].mean(0)) / means[count:].std(0)
    distances = offsets.abs().amax(1)
    limit = WARMUP.agreement_margin * distances[count:].max()
    agree, trapped = distances[:count] <= limit, offsets[:count, -1] > limit
    return float((~agree & ~trapped).double().mean()) if agree.sum() > count / 2 else 1.0


def _one_gaussian(
    history: Sequence[Ensemble], space: Space, generator: torch.Generator
) -> Gaussians:
    points = space.at(space.symmetry.in_any_copy(Ensemble.join(history).positions, generator))
    middle, spread = points.positions.mean(0, True), points.positions.std(0, keepdim=True)
    first = Gaussians.from_scales(middle, spread, space.period)
    labels = torch.zeros_like(points.potentials, dtype=torch.long)
    return refit(first, points, labels, walls=space.walls)[0]
