"""Warm-up for a product of choices: parts that each choose a well, nearly whatever the others do.

No list can hold its modes. Each part has offspring of its own, and whole offspring are drawn part
by part, which gives the evidence.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.marginals import Marginal
from torch_bdl.moves.outcome import Counts
from torch_bdl.moves.redraw import redraw_move
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Findings, Sampling, Tuning, sweep
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.groups import connected
from torch_bdl.sampler.warmup.search.coverage import Ends
from torch_bdl.sampler.warmup.search.decide import unseen
from torch_bdl.sampler.warmup.tune.balance import MEMORIES
from torch_bdl.sampler.warmup.tune.freeze import spaced
from torch_bdl.sampler.warmup.tune.laggards import without_laggards
from torch_bdl.sampler.warmup.tune.mixing import sweeps_to_forget
from torch_bdl.sampler.warmup.tune.tuner import ROUND, Tuner, settled_part

# The most coordinates in one part. A kernel density is no use in more.
WIDEST_PART = 4
# Two points within so many sds of each other are in one well.
WELL_REACH = 4.0


@dataclass(frozen=True)
class Product(Stage):
    phase: ClassVar[str] = "balance"
    tuner: Tuner  # one diagonal Gaussian, as wide as a well
    parts: tuple[Marginal, ...]  # all the coordinates
    choosing: int  # how many of the first parts have several wells
    explored: Tensor  # where the independent explorers ended, (explorers, dim)
    findings: Findings  # of the search
    history: tuple[Ensemble, ...] = ()  # of this round
    rounds: int = 0
    memory: float = 1.0  # sweeps that forget a draw
    forgetting: float = 0.0  # progress towards equilibrium; 1 is enough

    @classmethod
    def tried(cls, ends: Ends, findings: Findings, context: Context) -> "Product | None":
        """Return the stage if offspring move these explorers' choosing parts between wells."""
        points = ends.lowest(3 * ends.ensemble.size // 4).ensemble
        scales = _widths(points)
        choosing = points.positions.std(0) > 2 * scales
        labels = _parts(points.positions, choosing)
        columns = [(labels == label).nonzero().squeeze(1) for label in labels.unique()]
        columns.sort(key=lambda part: not choosing[part[0]])
        count = len(labels[choosing].unique())
        if count < 2 or max(map(len, columns)) > WIDEST_PART:
            return None
        parts = tuple(Marginal.of(points.positions, part) for part in columns)
        for part in parts[:count]:
            moved = redraw_move(points, context.potential, part, context.region, context.generator)
            jumps = ((moved[0].positions - points.positions) / scales).norm(dim=1)
            if (jumps > 4).double().mean() < 0.03:
                return None
        size = max(context.settings.particles, effort.FEWEST_PARTICLES)
        rows = torch.randperm(points.size, device=scales.device, generator=context.generator)
        ensemble = points.take(rows).cycled(size)
        gaussian = Gaussians.from_scales(points.positions[:1], scales.unsqueeze(0), context.period)
        explored = ends.ensemble.positions[ends.credit[:, 0] > 0]
        return cls(ensemble, Tuner.begin(gaussian), parts, count, explored, findings)

    @property
    def between_rounds(self) -> bool:
        return not self.history

    def tuning(self, context: Context) -> Tuning:
        redrawn = self.parts[: self.choosing]
        return replace(
            self.tuner.tuning(context),
            birth_death="metropolis",
            marginals=redrawn,
            redrawn=len(redrawn),
            parts=self.parts,
        )

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        ensemble, counts = sweep(self.ensemble, self.tuning(context), context)
        assert counts.local is not None
        labels = torch.zeros_like(ensemble.potentials, dtype=torch.long)
        tuner = self.tuner.adapted(labels, counts.local, context)
        history = (*self.history, ensemble)
        if len(history) < ROUND:
            return replace(self, ensemble=ensemble, tuner=tuner, history=history), counts

        history = without_laggards(history, labels, context.generator)[0]
        points, memory = Ensemble.join(settled_part(history)), sweeps_to_forget(history)
        fit = replace(tuner.gaussians, scales=_widths(points).unsqueeze(0))
        return Product(
            history[-1],
            replace(tuner, gaussians=fit, most=effort.longest_trajectory(context)),
            tuple(Marginal.of(points.positions, part.columns) for part in self.parts),
            self.choosing,
            self.explored,
            self.findings,
            rounds=self.rounds + 1,
            memory=memory,
            forgetting=self.forgetting + ROUND / memory / MEMORIES,
        ), counts

    def frozen(self, context: Context) -> Sampling:
        note = (
            f"The modes are too many to list: {self.choosing} parts of the posterior each choose "
            "among their own wells. Birth-death weighs those part by part."
        )
        findings = replace(
            self.findings,
            settled=self.findings.settled and self.rounds >= 2 and self.forgetting >= 1,
            unseen=sum(self._unseen(part.columns) for part in self.parts[: self.choosing]),
            notes=(*self.findings.notes, note),
        )
        tuning = spaced(self.tuning(context), math.ceil(self.memory), context)
        return Sampling(self.ensemble.take(slice(context.settings.particles)), tuning, findings)

    def _unseen(self, columns: Tensor) -> float:
        """Judge a part's wells by how many explorers ended in the well of each particle."""
        widths = self.tuner.gaussians.scales[0, columns]
        particles, explored = (
            x[:, columns] / widths for x in (self.ensemble.positions, self.explored)
        )
        reach = WELL_REACH * math.sqrt(len(columns))
        sightings = (torch.cdist(particles, explored) < reach).sum(1)
        return unseen(torch.full_like(particles[:, 0], 1 / len(particles)), sightings)


def _widths(points: Ensemble) -> Tensor:
    """Each coordinate's sd within a well, which the gradients show and the positions do not."""
    return (1 / (1.48 * points.gradients.abs().median(0).values)).minimum(points.positions.std(0))


def _parts(positions: Tensor, choosing: Tensor) -> Tensor:
    """Label as one part the choosing coordinates that depend on one another."""
    offsets = positions - positions.mean(0)
    correlations = torch.cat([offsets, offsets.abs()], 1).T.corrcoef().nan_to_num().abs()
    dim = positions.shape[1]
    strongest = correlations.view(2, dim, 2, dim).amax((0, 2))
    return connected((strongest > 5 / math.sqrt(len(positions))) & choosing & choosing.unsqueeze(1))
