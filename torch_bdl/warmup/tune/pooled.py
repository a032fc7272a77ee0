"""The end of warm-up when the Gaussians fit the posterior too badly for birth-death.

They would then only slow the local move, which is rejected when it passes from one Gaussian to
another, or out of a symmetry's cell. So all particles share one metric, and may leave the cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, uniform_like
from torch_bdl.core.gaussians import Gaussians, Partition
from torch_bdl.sampler.long_stage import LongStage, Sweeps
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Settings, Stage
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup.anneal import annealing_from
from torch_bdl.warmup.basins.groups import lowest_by, mean_by, refined
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.fit import one_gaussian
from torch_bdl.warmup.tune.freeze import frozen
from torch_bdl.warmup.tune.mixing import Mixing
from torch_bdl.warmup.tune.modes import joined_by_crossings, missing_weight
from torch_bdl.warmup.tune.paths import Paths
from torch_bdl.warmup.tune.round import one_round, settled_part
from torch_bdl.warmup.tune.tuner import Tuner


@dataclass(frozen=True)
class Pooled(LongStage):
    """One round with a shared metric. The first rows of the ensemble are explorers.

    They act like Stan's dispersed chains. If they come to agree with the other particles, the many
    basins that the search found were parts of one mode.
    """

    phase: ClassVar[str] = "balance"
    tuner: Tuner  # with one Gaussian
    fitted: Tuner  # the earlier fit, kept to identify and to weigh the modes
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
        kept = _not_in_excess(history[-1], tuner, space, generator)
        history = [past.take(kept) for past in history]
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
        mixing = Mixing(mixing.acceptance, limit=mixing.limit)
        return cls(ensemble, shared, tuner, found, stiff, mixing, frame=space.frame)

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

    def _frozen(self, apart: float, context: Context) -> Stage:
        # A Gaussian that no particle is in was fitted to outliers.
        used = self.fitted.gaussians.nearest(Ensemble.join(self.images).positions).unique()
        pieces = Partition(self.fitted.gaussians.take(used), refined(used), len(used))
        modes = joined_by_crossings(
            pieces, [past.positions for past in self.images], both_ways=False
        )
        ensemble = self.ensemble.take(slice(WARMUP.pooled_explorers, None))
        tuning = self.tuning(self.tuner, context.settings)
        unseen = missing_weight(self.found, modes, ensemble, None, context)
        unseen = min(unseen, apart) if modes.count == 1 else unseen
        found = self.found.noted(partition=modes, unseen=unseen)
        sampling = frozen(ensemble, tuning, self.mixing, found.findings, context)
        # The earlier Gaussians are those of the cell.
        space = context.space
        if (cell := space.frame.cell) is not None:
            space = space.changed(cell=replace(cell, confines=True))
            ensemble = space.at(space.symmetry.in_own_copy(ensemble.positions))
        fitted = self.fitted.take(used)
        tuning = self.tuning(fitted, context.settings)
        return Paths(ensemble, fitted, tuning, found, self.mixing, sampling, frame=space.frame)


def _not_in_excess(
    particles: Ensemble, tuner: Tuner, space: Space, generator: torch.Generator
) -> Tensor:
    """Return the rows to keep, so that no light Gaussian has more particles than it can deserve.

    Light Gaussians were given extra particles, which birth-death has failed to remove. Annealing
    those back overstates their mass, and annealing an offspring of the heaviest understates its
    mass. So the ratio errs on the side of keeping particles.
    """
    labels = tuner.gaussians.nearest(particles.positions)
    shares = torch.bincount(labels, minlength=len(tuner)) / particles.size
    light = (shares[labels] < WARMUP.rare_share).nonzero().squeeze(1)
    chances = torch.ones_like(particles.potentials)
    if 0 < len(light) < particles.size / 2:
        annealing, heaviest = annealing_from(tuner, WARMUP.weighing_path, space), shares.argmax()
        weights, starts = annealing.gaussians.weights, heaviest.repeat(WARMUP.fewest_particles)
        new = annealing.offspring(starts, space.potential, generator)
        old = annealing.weighted(particles.take(light), space.potential, generator)
        unit = new.log_weights.logsumexp(0) + (weights[heaviest] / len(starts)).log()
        # On the way back, it is the inverse of a weight whose mean is right.
        inverses = (unit - old.log_weights - weights[old.labels].log()).exp()
        masses = 1 / mean_by(inverses, refined(labels[light]))[refined(labels[light])]
        chances[light] = (masses / shares[labels[light]]).nan_to_num(1.0)
    return (uniform_like(chances, generator) < chances).nonzero().squeeze(1)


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
    return one_gaussian(points, space.period, space.walls)
