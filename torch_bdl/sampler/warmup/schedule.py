"""The order of warm-up: explore and survey until no mode seems to be missing, then balance."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.records import Record
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Problem, Stage
from torch_bdl.sampler.sweep import Findings
from torch_bdl.sampler.warmup.balance import Balance
from torch_bdl.sampler.warmup.chains import stages as chains
from torch_bdl.sampler.warmup.classic import Iterate
from torch_bdl.sampler.warmup.colony import Colony
from torch_bdl.sampler.warmup.cores import cores
from torch_bdl.sampler.warmup.explorers import Explorers
from torch_bdl.sampler.warmup.restarts import restarts
from torch_bdl.sampler.warmup.scouts import scouts

# Enough to fill the vector units, and to put several particles in a mode of weight 2%.
PARTICLES = 256
# For a model that is evaluated one particle at a time.
LOOPED_PARTICLES = 32
# Explorers in the first expedition, for each particle and at most. Each further one doubles.
EXPLORERS_PER_PARTICLE, MAX_EXPLORERS, MAX_EXPEDITIONS = 2, 1024, 4
# Sweeps of an expedition; of those, the share before λ reaches 1; and sweeps for given particles
# to learn their scales.
EXPLORE_SWEEPS, TEMPERED_SHARE, SETTLE_SWEEPS = 40, 0.6, 10
# An expedition takes at most this share of the sweeps left, and a survey leaves this share of all.
EXPLORE_SHARE, BALANCE_SHARE = 0.4, 0.3
# Sweeps between two refits of the basins, and the rounds after which the survey gives up waiting.
SURVEY_ROUND, MAX_SURVEY_ROUNDS = 6, 16
# A basin that h explorers reached stands for FEW_HITS ** h of its weight in basins that none did.
# Another expedition sets out while that adds up to more than the limit.
FEW_HITS, UNSEEN_LIMIT = 0.8, 0.002
# With more dimensions than this, basins that no two explorers share are taken to be countless.
COUNTLESS_DIM = 32


def default_particles(target: Problem) -> int:
    if chains.needs_chains(target):
        return chains.default_particles(target)
    return PARTICLES if target.batched else LOOPED_PARTICLES


def first_stage(given: Tensor | None, context: Context) -> Stage:
    """Begin a run, from the user's particles of shape (particles, dim) if there are any."""
    settings, ensemble = context.settings, None
    if given is not None:
        ensemble = Ensemble.at(given, context.potential)
        faults = ensemble.potentials.isinf().nonzero().squeeze(1).tolist()
        if faults:
            raise ValueError(
                f"The potential or its gradient is not finite at {len(faults)} of the "
                f"initial_particles, first at row {faults[0]}. Move them to where the model has "
                "a positive density, or leave initial_particles out."
            )
    if not settings.adapt:
        return Iterate.begin(ensemble or _drawn(settings.particles, context), context)
    if chains.needs_chains(context.target):
        return chains.begin_chains(ensemble, context)
    if not settings.explore:
        ensemble = ensemble or _drawn(settings.particles, context)
        return Explore.begin(ensemble, ensemble.size, SETTLE_SWEEPS, None, context)
    if ensemble is None:
        explorers = _drawn(max(settings.particles, _party(0, context)), context)
        return Explore.begin(explorers, 0, EXPLORE_SWEEPS, None, context)
    explorers = Ensemble.join([ensemble, _drawn(_party(0, context), context)])
    return Explore.begin(explorers, ensemble.size, EXPLORE_SWEEPS, None, context)


@dataclass(frozen=True)
class Returned(Record):
    """Where the explorers of all finished expeditions ended."""

    ensemble: Ensemble
    scales: Tensor  # (explorers, dim)
    expeditions: int


@dataclass(frozen=True)
class Explore(Stage):
    phase: ClassVar[str] = "explore"
    explorers: Explorers
    length: int
    complete: bool  # False: shortened to fit the warm-up
    earlier: Returned | None
    sweeps: int = 0

    @classmethod
    def begin(
        cls, start: Ensemble, direct: int, length: int, earlier: Returned | None, context: Context
    ) -> "Explore":
        explorers = Explorers.release(start, direct, context.generator)
        allowed = max(1, int(EXPLORE_SHARE * context.remaining))
        return cls(start, explorers, min(length, allowed), allowed >= length, earlier)

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        explorers, outcome = self.explorers.moved(
            (self.sweeps + 1) / (TEMPERED_SHARE * self.length), context
        )
        stage = replace(
            self, ensemble=explorers.ensemble, explorers=explorers, sweeps=self.sweeps + 1
        )
        return (stage._survey(context) if stage.sweeps == self.length else stage), Counts(outcome)

    def finish(self, context: Context) -> Stage:
        stage = self._survey(context).finish(context)
        if self.sweeps == 0:  # no warm-up at all: the particles start where they were put
            return replace(stage, ensemble=self.ensemble.take(slice(context.settings.particles)))
        return stage

    def _survey(self, context: Context) -> Stage:
        returned = Returned(self.ensemble, self.explorers.scales, 1)
        if self.earlier is not None:
            returned = Returned(
                Ensemble.join([self.earlier.ensemble, self.ensemble]),
                torch.cat([self.earlier.scales, self.explorers.scales]),
                self.earlier.expeditions + 1,
            )
        colony = Colony.found(returned.ensemble, returned.scales, context)
        if self.ensemble.dim > COUNTLESS_DIM and _lonely(colony) and self.sweeps > 0:
            lowest_first = returned.ensemble.potentials.argsort()
            return chains.begin_chains(returned.ensemble.take(lowest_first), context)
        colony = colony.populated(context)
        return Survey(colony.ensemble, colony, returned, self.complete, (colony.ensemble,))


@dataclass(frozen=True)
class Survey(Stage):
    phase: ClassVar[str] = "survey"
    colony: Colony
    returned: Returned
    complete: bool
    history: tuple[Ensemble, ...]  # of this round
    rounds: int = 0

    @property
    def mode_count(self) -> int:
        return len(self.colony.hits)

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        colony, outcome = self.colony.moved(context)
        history = (*self.history, colony.ensemble)
        stage = replace(self, ensemble=colony.ensemble, colony=colony, history=history)
        hurried = context.remaining <= BALANCE_SHARE * context.budget
        if len(history) > SURVEY_ROUND or hurried:
            return stage._reviewed(hurried, context), Counts(outcome)
        return stage, Counts(outcome)

    def finish(self, context: Context) -> Stage:
        return Balance.begin(self.colony, Findings(settled=False), context).finish(context)

    def _reviewed(self, hurried: bool, context: Context) -> Stage:
        colony, still = self.colony.reviewed(self.history, self.rounds, context)
        rounds = self.rounds + 1
        done = (still and rounds >= 2) or rounds >= MAX_SURVEY_ROUNDS
        if not (done or hurried):
            colony = colony.regrouped(context).populated(context)
            return Survey(
                colony.ensemble, colony, self.returned, self.complete, (colony.ensemble,), rounds
            )

        unseen = 0.0
        if context.settings.explore:
            weights, returned = colony.gaussians.weights, self.returned
            explored, first = returned.ensemble.positions, returned.expeditions == 1
            scouted = scouts(colony.gaussians, explored, first, context)
            if first:
                scouted = _joined(scouted, cores(colony, context))
            doubtful = float(weights @ FEW_HITS**colony.hits) > UNSEEN_LIMIT
            if (doubtful or scouted) and self._can_set_out_again(rounds, context):
                return _further_expedition(colony, scouted, returned, context)
            # Good and Turing: the basins seen once weigh about as much as those never seen. Those
            # seen a few times count in part, since a handful may by chance hold no single.
            unseen = float(weights @ 0.5 ** (colony.hits - 1).clamp(min=0))
            if scouted:  # there is no time to weigh what they saw
                unseen += 1 / (1 + len(weights))
        findings = Findings(
            settled=self.complete and done, unseen=unseen + colony.lost, spiked=colony.spiked
        )
        return Balance.begin(colony, findings, context)

    def _can_set_out_again(self, rounds: int, context: Context) -> bool:
        spare = context.remaining - BALANCE_SHARE * context.budget
        return (
            self.returned.expeditions < MAX_EXPEDITIONS
            and spare >= EXPLORE_SWEEPS + (rounds + 2) * SURVEY_ROUND
            and EXPLORE_SHARE * context.remaining >= EXPLORE_SWEEPS
        )


def _further_expedition(
    colony: Colony, scouted: Ensemble | None, returned: Returned, context: Context
) -> Explore:
    """Set out from what scouts found, from variations on the known modes, and from the prior."""
    weights = colony.gaussians.weights
    heavy = (weights[colony.labels] > weights.max() / 1000).nonzero().squeeze(1)
    drawn = _drawn(_party(returned.expeditions, context), context)
    start, direct = restarts(colony.ensemble.take(heavy), drawn, context)
    if scouted:
        start, direct = Ensemble.join([scouted, start]), scouted.size + direct
    return Explore.begin(start, direct, EXPLORE_SWEEPS, returned, context)


def _joined(*parties: Ensemble | None) -> Ensemble | None:
    present = [party for party in parties if party]
    return Ensemble.join(present) if present else None


def _party(expedition: int, context: Context) -> int:
    # Few particles are a reason for slow mixing, which is seen, not for a blind search.
    particles = max(context.settings.particles, default_particles(context.target) // 2)
    return min(EXPLORERS_PER_PARTICLE * particles, MAX_EXPLORERS) * 2**expedition


def _drawn(count: int, context: Context) -> Ensemble:
    return Ensemble.at(context.target.draw_start(count, context.generator), context.potential)


def _lonely(colony: Colony) -> bool:
    """Whether most explorers have a basin to themselves."""
    return len(colony.hits) > 16 and float((colony.hits == 1).sum() / colony.hits.sum()) > 0.5
