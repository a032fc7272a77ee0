"""The last stage of warm-up where the Gaussians describe the posterior too badly for birth-death.

They would then only hold the local move back: it is refused when it passes from one Gaussian to
another, or out of a symmetry's cell. So all particles share one metric, and go where they will.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians, Partition
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Sampling, Tuning, local_move
from torch_bdl.sampler.warmup.describe.fit import refit
from torch_bdl.sampler.warmup.describe.groups import connected, lowest_by, refined
from torch_bdl.sampler.warmup.tune.balance import MEMORIES, Balance
from torch_bdl.sampler.warmup.tune.freeze import SKIPPED, missing_weight, spaced
from torch_bdl.sampler.warmup.tune.mixing import sweeps_to_forget
from torch_bdl.sampler.warmup.tune.tuner import ROUND, Tuner, settled_part

# The metric is fitted in so many rounds. The later ones tune the step and the length for it.
FITTING_ROUNDS = 2
# So many independent explorers go along. As with Stan's chains, if they come to agree with the
# other particles, the many basins that the search saw were parts of one mode.
EXPLORERS = 32
# They agree if none of their means is further out than this times the furthest of the others'.
MARGIN = 1.25


@dataclass(frozen=True)
class Pooled(Stage):
    phase: ClassVar[str] = "balance"
    tuner: Tuner  # with one Gaussian
    before: Balance  # whose Gaussians still tell the modes apart
    crossed: Tensor  # whether a particle has moved from one of those to another, (count, count)
    history: tuple[Ensemble, ...] = ()  # of this round
    rounds: int = 0
    memory: float = math.inf  # sweeps that forget a draw
    forgetting: float = 0.0  # progress towards equilibrium; 1 is enough
    disagreement: float = 1.0  # the share of the explorers that may be in other modes

    @classmethod
    def begin(cls, stage: Balance, context: Context) -> "Pooled":
        if (cell := context.frame.cell) is not None:
            context.enter(replace(context.frame, cell=replace(cell, confines=False)))
        points = context.at(context.in_any_copy(Ensemble.join(stage.last).positions))
        middle, spread = points.positions.mean(0, True), points.positions.std(0, keepdim=True)
        gaussian = _fitted(Gaussians.from_scales(middle, spread, context.period), points, context)
        step = stage.tuner.step_sizes.min().unsqueeze(0)
        tuner = Tuner(gaussian, step, stage.tuner.duration, stage.tuner.most)
        ensemble = stage.ensemble.cycled(context.settings.particles)
        assert stage.search.ends is not None
        ends = stage.search.ends
        starts = lowest_by(ends.ensemble.potentials, refined(ends.lineages))
        starts = starts[ends.credit[starts, 0] > 0][:EXPLORERS]
        positions = torch.cat([ensemble.positions, ends.ensemble.positions[starts]])
        ensemble = context.at(context.in_any_copy(positions))
        count = len(stage.tuner.gaussians)
        crossed = torch.zeros(count, count, dtype=torch.bool, device=step.device)
        return cls(ensemble, tuner, replace(stage, last=()), crossed)

    @property
    def between_rounds(self) -> bool:
        return not self.history

    def tuning(self, context: Context) -> Tuning:
        # One step cannot suit every place, so a trajectory that blows up is tried again.
        return replace(self.tuner.tuning(context), retry=self.before.stiff)

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        labels = torch.zeros_like(self.ensemble.potentials, dtype=torch.long)
        ensemble, outcome = local_move(self.ensemble, self.tuning(context), context, labels)
        tuner, history = self.tuner.adapted(labels, outcome, context), (*self.history, ensemble)
        if len(history) < ROUND:
            return replace(self, ensemble=ensemble, tuner=tuner, history=history), Counts(outcome)

        # A particle need not pass from copy to copy, so it is judged by its image in the cell.
        images = [past._replace(positions=context.in_own_copy(past.positions)) for past in history]
        size = context.settings.particles
        disagreement, images = _disagreement(images, size), [e.take(slice(size)) for e in images]
        places = torch.stack([self.before.tuner.gaussians.nearest(e.positions) for e in images])
        crossed = self.crossed.index_put((places[:-1], places[1:]), self.crossed.new_ones(()))
        history = tuple(past.take(slice(size)) for past in history)
        tuner, memory = tuner.lengthened(history, labels[:size], context), sweeps_to_forget(images)
        if self.rounds < FITTING_ROUNDS:
            points = context.at(context.in_any_copy(Ensemble.join(settled_part(history)).positions))
            tuner = tuner.with_fit(_fitted(tuner.gaussians, points, context))
        forgetting = self.forgetting + ROUND / memory / MEMORIES
        stage = Pooled(
            ensemble,
            tuner,
            self.before,
            crossed,
            (),
            self.rounds + 1,
            memory,
            forgetting,
            disagreement,
        )
        return stage, Counts(outcome)

    def frozen(self, context: Context) -> Sampling:
        before, visited = self.before, self.crossed.any(0) | self.crossed.any(1)
        rows = (visited | ~visited.any()).nonzero().squeeze(1)  # The others were fitted to strays.
        modes = connected(self.crossed[rows][:, rows])
        partition = Partition(before.tuner.gaussians.take(rows), modes, int(modes.max()) + 1)
        missing = missing_weight(before, partition, context)
        findings = replace(
            before.findings,
            partition=partition,
            settled=before.findings.settled and self.forgetting >= 1,
            unseen=min(missing, self.disagreement) if partition.count == 1 else missing,
            notes=(*before.findings.notes, SKIPPED.format(before.acceptance)),
        )
        sweeps = math.ceil(self.memory) if self.memory < context.budget else 1
        return Sampling(
            self.ensemble.take(slice(context.settings.particles)),
            spaced(self.tuning(context), sweeps, context),
            findings,
        )


def _disagreement(history: Sequence[Ensemble], size: int) -> float:
    """Return the share of the explorers, the rows from `size` on, that are apart at as low a V.

    It is 1 unless most of them agree with the other particles.
    """
    rows = [torch.cat([e.positions, e.potentials.unsqueeze(1)], 1) for e in history]
    means = torch.stack(rows).mean(0)
    offsets = (means - means[:size].mean(0)) / means[:size].std(0)
    distances = offsets.abs().amax(1)
    agree = distances[size:] <= MARGIN * distances[:size].max()
    trapped = offsets[size:, -1] > MARGIN * distances[:size].max()
    return float((~agree & ~trapped).double().mean()) if agree.sum() > EXPLORERS / 2 else 1.0


def _fitted(gaussian: Gaussians, points: Ensemble, context: Context) -> Gaussians:
    labels = torch.zeros_like(points.potentials, dtype=torch.long)
    return refit(gaussian, points, labels, walls=context.walls)[0]
