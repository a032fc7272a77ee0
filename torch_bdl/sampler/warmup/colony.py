"""An equal number of particles in every basin found, to learn each one's shape and mass.

A light basin and one that a single explorer reached are thus fitted as well as any other.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, uniform_like
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.metric import DiagonalMetric
from torch_bdl.core.records import Record
from torch_bdl.moves.kinetic import kinetic_move
from torch_bdl.moves.outcome import Outcome
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.basins import find_basins
from torch_bdl.sampler.warmup.fit import refit, whiten_by_label
from torch_bdl.sampler.warmup.groups import lowest_by, mean_by, quantile_by
from torch_bdl.sampler.warmup.tune import adapted_steps, leapfrog_steps

# Lower than a mode's barrier: a spare Gaussian costs little, one that spans two modes a lot.
BARRIER = 0.3
# These bound the time and memory of warm-up. Of more basins, the heaviest are kept.
MAX_BASINS, MAX_SIZE, MIN_MEMBERS, MAX_MEMBERS = 320, 4096, 14, 256
# A basin this far below the heaviest in log mass, 1 in 100,000, is given up.
NEGLIGIBLE = 11.5
# Full covariances up to this many dimensions; for a few basins, up to the second figure.
DENSE_DIM, DENSE_DIM_FEW = 128, 512
# Short, since a small step here means a poor fit, which the next round mends more cheaply.
MAX_LEAPFROG_STEPS = 6
# Rounds for which a survey waits on light basins that are still being descended.
PATIENCE = 4
# Such a basin is judged as if its fall would go on for this many rounds.
HOPE_ROUNDS = 5
# Basins that are found to be one are fitted as one, unless they differ by this in log mass.
LIGHTER = 5.0
# In many dimensions a narrow mode and a wide one need no barrier between them: entropy alone
# keeps particles out of the narrow one. They then differ by this many `_heat`s in V, and the
# explorers of one lie this many median deviations from those of the other, or within them.
PHASE_GAP, PHASE_DISTANCE = 1.2, 20.0
# A spike is a basin that few explorers reached, this far below any other in V, where the step has
# shrunk to this. The density is then unbounded, as when a mixture's component fits tied data.
SPIKE_DEPTH, STALLED_STEP = 30.0, 0.1


@dataclass(frozen=True)
class Colony(Record):
    ensemble: Ensemble
    labels: Tensor  # each member's basin, (members,)
    gaussians: Gaussians  # one a basin, weighted by estimated mass
    step_sizes: Tensor  # (basins,)
    hits: Tensor  # how many explorers reached each basin, (basins,)
    lost: float = 0.0  # the estimated weight of the basins beyond `MAX_BASINS`
    spiked: bool = False  # whether a spike was left out

    @classmethod
    def found(cls, explorers: Ensemble, scales: Tensor, context: Context) -> "Colony":
        """Sort explorers, with their standard deviations (explorers, dim), into basins."""
        scale = scales.median(0).values
        labels = find_basins(explorers, DiagonalMetric(scales), scale, BARRIER, context)
        # Free energy, so that the wide end of a funnel counts as low as its neck.
        energies = explorers.potentials - scales.log().sum(1)
        behind = energies > quantile_by(energies, labels, 0.01) + 2 * _heat(explorers)
        labels = _set_apart(labels, behind)
        for _ in range(2):  # a core may have a core
            labels = _set_apart(labels, _in_another_phase(explorers, scales, labels))
        arrived = _arrived(explorers, labels)
        typical = mean_by(scales[arrived].log(), labels[arrived]).exp()
        lowest = lowest_by(explorers.potentials, labels)
        gaussians = Gaussians.from_scales(
            explorers.positions[lowest], typical, False, context.period
        )
        hits = torch.bincount(labels).to(scale.dtype)
        colony = cls(explorers, labels, gaussians, torch.full_like(hits, 0.5), hits)
        colony = colony._with_members(arrived)._capped()
        if explorers.dim <= (DENSE_DIM_FEW if len(colony.hits) <= 4 else DENSE_DIM):
            kept = colony.gaussians
            dense = Gaussians.from_scales(kept.means, kept.scales, True, context.period)
            colony = replace(colony, gaussians=dense.weighted(kept.weights))
        return colony._refitted([colony.ensemble], context)[0]

    def regrouped(self, context: Context) -> "Colony":
        """Sort the members into basins again: some have left theirs, and some basins were one."""
        scale = self.gaussians.scales.median(0).values
        metric = self.gaussians.metric(self.labels)
        labels = find_basins(self.ensemble, metric, scale, BARRIER, context)
        masses = self._log_masses(self.ensemble)
        best = self.labels[lowest_by(-masses[self.labels], labels)][labels]
        depths, heat = mean_by(self.ensemble.potentials, self.labels), _heat(self.ensemble)
        light = masses[self.labels] < masses[best] - LIGHTER
        behind = light & (self.ensemble.potentials > depths[best] + heat)
        gaps = (depths[self.labels] - depths[best]).abs()
        other_phase = ~light & (gaps > phase_gap(self.ensemble))
        labels = _set_apart(_set_apart(labels, behind), other_phase)

        credit = (self.hits / torch.bincount(self.labels))[self.labels]
        hits = torch.bincount(labels, credit).to(credit.dtype)
        # Each basin keeps the Gaussian that most of its explorers had.
        votes = credit.new_zeros(len(hits), len(self.hits))
        heirs = votes.index_put_((labels, self.labels), credit, accumulate=True).argmax(1)
        gaussians, step_sizes = self.gaussians.take(heirs), self.step_sizes[heirs]
        colony = replace(self, labels=labels, gaussians=gaussians, step_sizes=step_sizes, hits=hits)
        return colony._with_members(_arrived(self.ensemble, labels))._capped()

    def populated(self, context: Context) -> "Colony":
        """Clone or drop members until every basin has the same number."""
        basins, dim = len(self.hits), self.ensemble.dim
        share = math.ceil(min(max(context.settings.particles, 32), MAX_MEMBERS) / basins)
        # A full covariance needs a few points for each dimension, over a round's sweeps.
        needed = min(dim, MAX_MEMBERS, MAX_SIZE // basins) if self.gaussians.dense else 0
        members = max(share, needed, MIN_MEMBERS)
        labels = torch.arange(basins, device=self.labels.device).repeat(members)
        return replace(self, ensemble=self.members_of(labels, context.generator), labels=labels)

    def members_of(self, labels: Tensor, generator: torch.Generator) -> Ensemble:
        """Return a member of each basin named, using none twice before all are used once."""
        shuffled = (self.labels + uniform_like(self.labels.double(), generator)).argsort()
        counts = torch.bincount(self.labels)
        places = labels.argsort(stable=True).argsort()
        return self.ensemble.take(
            shuffled[(counts.cumsum(0) - counts)[labels] + places % counts[labels]]
        )

    def moved(self, context: Context) -> tuple["Colony", Outcome]:
        """Do one local move, each member in its basin's metric."""
        steps = leapfrog_steps(self.step_sizes, self.gaussians.weights, MAX_LEAPFROG_STEPS)

        def move(
            mine: Ensemble, potential: Potential, generator: torch.Generator, labels: Tensor
        ) -> tuple[Ensemble, Outcome]:
            metric, step_sizes = self.gaussians.metric(labels), self.step_sizes[labels]
            return kinetic_move(
                mine, potential, metric, step_sizes, steps, context.boundaries, generator
            )

        ensemble, outcome = context.move_locally(move, self.ensemble, self.labels)
        step_sizes = adapted_steps(self.step_sizes, self.labels, outcome)
        return replace(self, ensemble=ensemble, step_sizes=step_sizes), outcome

    def reviewed(
        self, history: tuple[Ensemble, ...], rounds: int, context: Context
    ) -> tuple["Colony", bool]:
        """Refit to the members' recent past and drop hopeless basins. Say if the rest are still."""
        colony, change = self._refitted(history[len(history) // 3 :], context)
        log_masses = colony._log_masses(history[-1])
        depths = mean_by(history[-1].potentials, self.labels)
        fall = mean_by(history[0].potentials, self.labels) - depths
        noise = 3 * (self.ensemble.dim / torch.bincount(self.labels)).sqrt()
        falling = fall > noise + 0.5
        hope = log_masses + HOPE_ROUNDS * (fall - noise).clamp(min=0)

        # Others are given up only in favour of a basin that has a floor and can be sampled.
        mobile = self.step_sizes > STALLED_STEP
        alive = torch.ones_like(mobile)
        if (mobile & ~falling).any():
            best = log_masses.where(mobile & ~falling, -torch.inf).argmax()
            alive = hope > log_masses[best] - NEGLIGIBLE - self.ensemble.dim / 10
            # A curved basin's volume is underestimated, so one that is as deep always stays.
            alive |= (depths < depths[best] + noise + 1) & (self.hits >= 3)
            spikes = ~mobile & (depths < depths[best] - SPIKE_DEPTH - self.ensemble.dim)
            if rounds >= 2 and spikes.any() and self.hits[spikes].sum() < self.hits.sum() / 10:
                kept = (alive & ~spikes).nonzero().squeeze(1)
                rest = replace(colony._with_basins(kept), spiked=True)
                return rest._weighed([rest.ensemble]), False

        stakes = (hope - log_masses.max()).clamp(max=0) if rounds < PATIENCE else log_masses
        # Moving: V shifts, or a width doubles. Still: under a tenth of the weight is moving.
        moving = (fall.abs() > noise + 0.5) | (change > 0.7 + noise / 3)
        still = float(stakes.softmax(0) @ moving.to(stakes.dtype)) < 0.1
        colony = colony._with_members(~self._stuck(history))
        return colony._with_basins(alive.nonzero().squeeze(1))._without_twins(), still

    def _stuck(self, history: Sequence[Ensemble]) -> Tensor:
        """Return which members hardly moved while their basin did: left behind in a stiff place."""
        moves = torch.stack([ensemble.potentials for ensemble in history]).diff(dim=0) != 0
        shares = moves.to(self.hits.dtype).mean(0)
        return shares < mean_by(shares, self.labels)[self.labels] / 3

    def _without_twins(self) -> "Colony":
        """Of basins that have become one Gaussian, keep the one that most explorers reached."""
        gaussians, dim = self.gaussians, self.ensemble.dim
        near = gaussians.whiten(gaussians.means).square().sum(1) < 1 + dim / 2
        alike = (gaussians.log_volumes - gaussians.log_volumes.unsqueeze(1)).abs() < 1 + dim / 10
        twins = (near & near.T & alike).fill_diagonal_(True)
        keepers = (twins * self.hits).argmax(1)
        hits = torch.zeros_like(self.hits).index_add_(0, keepers, self.hits)
        return replace(self, hits=hits)._with_basins(keepers.unique())

    def _refitted(self, history: Sequence[Ensemble], context: Context) -> tuple["Colony", Tensor]:
        points, labels = Ensemble.join(history), self.labels.repeat(len(history))
        groups = whiten_by_label(self.gaussians, points, labels)
        gaussians, change = refit(self.gaussians, groups, equilibrium=False, walls=context.walls)
        return replace(self, gaussians=gaussians)._weighed(history), change

    def _weighed(self, history: Sequence[Ensemble]) -> "Colony":
        log_masses = torch.stack([self._log_masses(ensemble) for ensemble in history]).mean(0)
        weights = (log_masses - log_masses.max()).clamp(min=-3 * NEGLIGIBLE).exp()
        return replace(self, gaussians=self.gaussians.weighted(weights))

    def _log_masses(self, members: Ensemble) -> Tensor:
        """Entropy less mean energy, up to a constant: exact for a Gaussian at equilibrium."""
        energies = members.potentials - self.ensemble.potentials.min()
        return self.gaussians.log_volumes - mean_by(energies, self.labels)

    def _capped(self) -> "Colony":
        colony = self._weighed([self.ensemble])
        if len(self.hits) <= MAX_BASINS:
            return colony
        kept = self._log_masses(self.ensemble).topk(MAX_BASINS).indices
        lost = max(self.lost, 1 - float(colony.gaussians.weights[kept].sum()))
        return replace(colony._with_basins(kept), lost=lost)

    def _with_members(self, kept: Tensor) -> "Colony":
        rows = kept.nonzero().squeeze(1)
        return replace(self, ensemble=self.ensemble.take(rows), labels=self.labels[rows])

    def _with_basins(self, kept: Tensor) -> "Colony":
        renamed = torch.full_like(self.hits, -1, dtype=torch.long)
        renamed[kept] = torch.arange(len(kept), device=kept.device)
        labels = renamed[self.labels]
        gaussians, step_sizes = self.gaussians.take(kept), self.step_sizes[kept]
        hits = self.hits[kept]
        colony = replace(self, labels=labels, gaussians=gaussians, step_sizes=step_sizes, hits=hits)
        return colony._with_members(labels >= 0)


def phase_gap(points: Ensemble) -> float:
    """The difference in V beyond which two groups of points are not one mode at equilibrium."""
    return PHASE_GAP * _heat(points)


def _heat(points: Ensemble) -> float:
    """About three standard deviations of V within one mode."""
    return 2 * math.sqrt(points.dim) + 2


def _set_apart(labels: Tensor, behind: Tensor) -> Tensor:
    """Make a basin of those that lag behind in each, on a plateau or a long slope.

    Fitted together with the others, they would make a heavy mode look light.
    """
    return (2 * labels + behind).unique(return_inverse=True)[1]


def _in_another_phase(points: Ensemble, scales: Tensor, labels: Tensor) -> Tensor:
    """Return which points lie far below the bulk of their basin in V, and are no part of it.

    They are either far from it in space, or in a core of it where the scales are much smaller.
    """
    level = quantile_by(points.potentials, labels, 0.5) - phase_gap(points)
    deep = points.potentials < level
    volumes = scales.log().sum(1)
    core = deep & (volumes < quantile_by(volumes, labels, 0.5) - phase_gap(points) / 2)
    for basin in labels[deep].unique():
        own = labels == basin
        offsets = (points.positions[own] - points.positions[own].median(0).values).abs()
        deep[own] &= (offsets > PHASE_DISTANCE * offsets.median(0).values).any(1)
    return deep | core


def _arrived(points: Ensemble, labels: Tensor) -> Tensor:
    """Return which points are not far above the lowest tenth of their basin, in V."""
    return points.potentials <= quantile_by(points.potentials, labels, 0.1) + 2 * points.dim + 20
