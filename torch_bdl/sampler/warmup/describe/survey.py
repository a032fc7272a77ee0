"""Move every basin's members by themselves, to learn its shape and mass, and whether it is real."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import local_move
from torch_bdl.sampler.warmup.describe.barriers import find_basins
from torch_bdl.sampler.warmup.describe.basins import NEGLIGIBLE, STALLED_STEP, Basins
from torch_bdl.sampler.warmup.describe.exchange import exchanging
from torch_bdl.sampler.warmup.describe.groups import lowest_by, mean_by, members_of, refined
from torch_bdl.sampler.warmup.describe.spikes import lead_into_spikes
from torch_bdl.sampler.warmup.search.coverage import Search
from torch_bdl.sampler.warmup.tune.laggards import deep, logged, without_laggards
from torch_bdl.sampler.warmup.tune.tuner import ROUND, settled_part

# A basin that is being descended, or climbed out of, is judged as if that went on so many rounds.
HOPE_ROUNDS = 4
# Only what less than this share of the explorers reached is ever given up as a spike.
RARE = 0.1
# The most basins in a round that are descended, to see whether they are spikes.
MOST_DESCENTS = 8


@dataclass(frozen=True)
class Survey(Stage):
    phase: ClassVar[str] = "survey"
    basins: Basins
    search: Search
    history: tuple[Ensemble, ...] = ()  # of this round
    rounds: int = 0
    still: bool = False  # whether the last round changed nothing that matters

    @classmethod
    def begin(cls, basins: Basins, search: Search, context: Context) -> "Survey":
        basins = basins.affordable(context).populated(context)
        return cls(basins.ensemble, basins, search, still=bool((basins.ages >= 2).all()))

    @property
    def mode_count(self) -> int:
        return len(self.basins)

    @property
    def between_rounds(self) -> bool:
        return not self.history

    @property
    def established(self) -> Ensemble:
        """The members of basins that cannot prove to be spikes; or all, if those are not most."""
        shares = self.basins.hits / self.basins.hits.sum()
        often = shares >= RARE
        if shares[often].sum() < 0.5:
            return self.ensemble
        return self.ensemble.take(often[self.basins.labels].nonzero().squeeze(1))

    def heirs(self, context: Context) -> Tensor:
        """Basins have about equal members, which would pass for equally many finding each."""
        hits = self.basins.hits
        counts = (context.settings.particles * hits / hits.sum()).round().long().clamp(min=1)
        rows = members_of(self.basins.labels, torch.repeat_interleave(counts), context.generator)
        return self.ensemble.positions[rows]

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        basins, tuner = self.basins, self.basins.tuner
        ensemble, outcome = local_move(self.ensemble, tuner.tuning(context), context, basins.labels)
        basins = replace(
            basins, ensemble=ensemble, tuner=tuner.adapted(basins.labels, outcome, context)
        )
        stage = replace(self, ensemble=ensemble, basins=basins, history=(*self.history, ensemble))
        if len(stage.history) < ROUND:
            return stage, Counts(outcome)
        stage, deaths = stage._reviewed(context)
        return stage, Counts(outcome, logged(deaths, context))

    def _reviewed(self, context: Context) -> tuple["Survey", Tensor]:
        basins, labels = self.basins, self.basins.labels
        history, deaths = without_laggards(self.history, labels, context.generator)
        tuner = basins.tuner.lengthened(history, labels, context)
        basins = replace(basins, ensemble=history[-1], tuner=tuner)

        gaussians = basins.gaussians
        scale = gaussians.deviations.median(0).values
        parts = find_basins(history[-1], gaussians.metric(labels), scale, context)
        sunk = deep(history, labels)
        parts = refined(labels, parts, sunk)
        parts = exchanging(history, parts, sunk, basins, context.generator)
        basins = basins.regrouped(parts)
        volumes = basins.gaussians.log_volumes
        basins, change = basins.refitted(settled_part(history), context)
        growth = basins.gaussians.log_volumes - volumes

        strayed = mean_by(self.search.reaches(history[-1].positions).double(), basins.labels) < 0.5
        strayed &= basins.hits < RARE * basins.hits.sum()
        # The members of a near symmetry's basin may be in a light labelling of a heavy mode.
        margin = NEGLIGIBLE * (2 if context.near_cell else 1)
        suspects, proven = _spikes(basins, history, context)
        alive, spikes, still = _judged(
            basins, history, change, growth, self.rounds, strayed, suspects, margin
        )
        spikes |= proven
        spiked, spikes = bool((spikes & ~strayed).any()), spikes | strayed
        # Members that cannot move, as on the way into a spike, show nothing of a mode's shape.
        usable = ~suspects & (basins.tuner.step_sizes >= STALLED_STEP)
        heaviest = basins.labels == (basins.gaussians.weights + usable).where(~spikes, 0).argmax()
        rows = heaviest.nonzero().squeeze(1)
        search = replace(
            self.search,
            spiked=self.search.spiked or spiked,
            collapsed=self.search.collapsed or bool(strayed.any()),
            typical=Ensemble.join([past.take(rows) for past in settled_part(history)]).positions,
        )
        basins = basins.only((alive & ~spikes).nonzero().squeeze(1))
        basins = basins.weighed([basins.ensemble]) if spikes.any() else basins
        stage = Survey.begin(basins, search, context)
        return replace(stage, rounds=self.rounds + 1, still=still), deaths


def _spikes(
    basins: Basins, history: tuple[Ensemble, ...], context: Context
) -> tuple[Tensor, Tensor]:
    """Return which basins may be spikes, and which of those have shown it.

    A descent from a proper mode can end in a spike too, so the members must be following it.
    """
    members, labels, log_masses = basins.ensemble, basins.labels, basins.log_masses(history[-1:])
    fall = mean_by(history[0].potentials - members.potentials, labels)
    sinking = fall > 3 * (members.dim / torch.bincount(labels)).sqrt()
    sinking |= basins.tuner.step_sizes < STALLED_STEP
    suspects, doubtful = torch.zeros_like(sinking), sinking | (basins.ages < 2)
    doubtful &= (basins.ages > 1) | (basins.hits < basins.hits.max())
    if doubtful.all():
        doubtful &= basins.hits < basins.hits.max()
    leads = (log_masses - log_masses[~doubtful].max()).where(doubtful, 0)
    leads, rows = leads.topk(min(MOST_DESCENTS, len(leads)))
    if len(rows := rows[leads > NEGLIGIBLE]):
        lowest = members.take(lowest_by(members.potentials, labels)[rows])
        suspects[rows] = lead_into_spikes(lowest, basins.gaussians.deviations[rows], context)
    heaviest = log_masses > log_masses[~suspects].max() + NEGLIGIBLE
    return suspects, suspects & sinking & heaviest & (basins.ages > 1)


def _judged(
    basins: Basins,
    history: tuple[Ensemble, ...],
    change: Tensor,
    growth: Tensor,
    rounds: int,
    strayed: Tensor,
    suspects: Tensor,
    margin: float,
) -> tuple[Tensor, Tensor, bool]:
    """Return which basins may matter, which are spikes, and whether those that matter are still.

    Args:
        change: in each Gaussian's shape over the round, as `refit` gives it.
        growth: in its log volume.
        rounds: how many went before.
        strayed: those that have left the search's reach, and count for nothing.
        suspects: those that may be spikes, so that no other is given up in their favour.
        margin: how far below the heaviest basin in log mass another is given up.
    """
    labels, dim, steps = basins.labels, basins.ensemble.dim, basins.tuner.step_sizes
    depths = mean_by(history[-1].potentials, labels)
    falls = history[0].potentials - history[-1].potentials
    fall = mean_by(falls, labels)
    scatter = mean_by((falls - fall[labels]).square(), labels).clamp(dim, 100 * dim)
    noise = 3 * (scatter / torch.bincount(labels)).sqrt() + 0.5
    log_masses = basins.log_masses(history[-1:]).where(~strayed, -torch.inf)
    hope = log_masses + HOPE_ROUNDS * (fall - fall.clamp(-noise, noise)) + growth.clamp(min=0)

    # Moving: V shifts, or a width doubles.
    moving = (fall.abs() > noise) | (change > 0.55 + noise / 3) | (steps < STALLED_STEP)
    moving |= basins.ages < 2

    # Others are given up only in favour of a basin that has a floor and can be sampled, and whose
    # fit is its own. That of the basin which most explorers reached is trusted a round sooner.
    sound = (steps > STALLED_STEP) & (fall < noise) & (basins.hits == basins.hits.max()) | ~moving
    moving, sound = moving | suspects, sound & ~suspects
    alive, spikes = torch.ones_like(sound), torch.zeros_like(sound)
    if sound.any():
        best = log_masses.where(sound, -torch.inf).argmax()
        alive = hope > log_masses[best] - margin - dim / 10
        # A curved basin's volume is underestimated, so one that is as deep always stays.
        alive |= ((depths - depths[best]).abs() < noise) & (basins.hits >= 3)
        # A step that has stalled may only be catching up with a narrow mode.
        stalled = (steps < STALLED_STEP) & (depths < depths[best])
        alive |= stalled & (basins.ages <= 2)
        # In a spike the mass grows as the scale shrinks, and in a funnel's neck it does not.
        spikes = stalled & (basins.ages > 2) & (log_masses > log_masses[best] + NEGLIGIBLE)
        spikes &= basins.hits[spikes].sum() < RARE * basins.hits.sum()

    # Overlapping modes part and join for ever, so with each round more may be moving.
    untried = alive & (basins.ages < 2) & ((basins.hits >= 3) | basins.heavy) & (rounds < 2)
    stake = float(hope.softmax(0) @ moving.to(hope.dtype))
    return alive, spikes, stake < min(0.1 * (1 + rounds), 0.5) and not untried.any()
