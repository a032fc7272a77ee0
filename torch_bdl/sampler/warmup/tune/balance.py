"""The last stage of warm-up: whole sweeps with birth-death, refitting between rounds of them."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, uniform_like
from torch_bdl.core.gaussians import choose
from torch_bdl.core.labels import LabelTable, by_table
from torch_bdl.moves.offspring import best_bandwidth
from torch_bdl.moves.outcome import Counts
from torch_bdl.moves.relabel import swap_move
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Findings, Tuning, near_symmetry_sweep, sweep
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.describe.fit import refit, shared_out
from torch_bdl.sampler.warmup.describe.groups import members_of, sum_by
from torch_bdl.sampler.warmup.describe.split import split
from torch_bdl.sampler.warmup.search.coverage import Search
from torch_bdl.sampler.warmup.tune.laggards import logged, without_laggards, without_strays
from torch_bdl.sampler.warmup.tune.mixing import sweeps_to_forget
from torch_bdl.sampler.warmup.tune.redraws import Redraws
from torch_bdl.sampler.warmup.tune.tuner import ROUND, Tuner, settled_part

# Acceptances of the offspring. Below the first, birth-death cannot weigh modes in an ordinary run.
# From the second on it leads the local move. Up to the third, Gaussians are split to raise it.
USELESS, LEADING, GOOD = 0.005, 0.25, 0.7
# The share of trajectories that must blow up for retries to be worth their calls. At the tuned
# step a few in a hundred do in most hierarchies, with no harm to the draws.
STIFF = 0.06
# Gaussians are split in the first rounds only.
SPLIT_ROUNDS = 10
# The particles are at equilibrium after this many times the sweeps that forget a draw.
MEMORIES = 2.5
# Particles for each Gaussian, on average; and for each that matters, once splits show that the
# target is bent and its tails must be seen.
PER_GAUSSIAN, PER_BENT_GAUSSIAN = 8, 128
# Refits read at most this many particles, however many there are.
FITTED = 2048


@dataclass(frozen=True)
class Balance(Stage):
    phase: ClassVar[str] = "balance"
    tuner: Tuner
    findings: Findings
    search: Search
    basins: Basins  # as the survey left them
    history: tuple[Ensemble, ...] = ()  # of this round
    last: tuple[Ensemble, ...] = ()  # the settled part of the round before
    births: float = 0.0  # in this round
    blown: Tensor | None = None  # how many of each particle's trajectories, likewise
    rounds: int = 0
    acceptance: float = 1.0  # of offspring, in the last round
    memory: float = 1.0  # sweeps that forget a draw
    forgetting: float = 0.0  # progress towards equilibrium; 1 is enough
    bandwidth: float = 1.0
    redraws: Redraws | None = None
    bent: bool = False  # whether a Gaussian has been split
    stiff: bool = False  # whether there are places that the step is too long for
    still: bool = False  # whether the last round changed nothing that matters
    # With a near symmetry, `history` holds the particles' images in the cell. These are labels.
    labellings: tuple[Tensor, ...] = ()
    label_tables: tuple[LabelTable, ...] = ()

    @classmethod
    def begin(
        cls, basins: Basins, findings: Findings, search: Search, context: Context
    ) -> "Balance":
        """Share the particles among the basins by mass; without birth-death, as they came."""
        settings, gaussians = context.settings, basins.gaussians
        if settings.birth_death is None:
            gaussians = gaussians.weighted(basins.hits)
        elif context.remaining >= 4 * ROUND:
            # The masses are rough. Birth-death soon empties a basin that got too many particles,
            # whereas one that got none would never be fitted better.
            gaussians = gaussians.weighted(gaussians.weights.sqrt())
        # The user's particles come first, and are in the right proportions on their own.
        more = max(effort.FEWEST_PARTICLES, PER_GAUSSIAN * len(basins)) - settings.particles
        counts = settings.particles, max(0, more)
        if len(basins) == 1:  # half as many tune the local move as well
            counts = max(effort.FEWEST_PARTICLES, settings.particles // 2), 0
        labels = torch.cat([_systematic(gaussians.weights, count, context) for count in counts])
        ensemble = basins.ensemble.take(members_of(basins.labels, labels, context.generator))
        stage = cls(ensemble, basins.tuner.with_fit(gaussians), findings, search, basins)
        if (cell := context.near_cell) is None:
            return stage
        tables = tuple(LabelTable.uniform(factor, ensemble.positions) for factor in cell.factors)
        return replace(stage, ensemble=_in_all_labellings(ensemble, context), label_tables=tables)

    @property
    def mode_count(self) -> int:
        return len(self.tuner.gaussians)

    @property
    def between_rounds(self) -> bool:
        return not self.history

    def reweighed_basins(self) -> Basins:
        """After a first round with no births, average the survey's log masses with the round's."""
        gaussians, points = self.tuner.gaussians, Ensemble.join(self.last)
        labels = gaussians.nearest(points.positions)
        counts = torch.bincount(labels, minlength=len(gaussians))
        energies = sum_by(points.potentials - points.potentials.min(), labels, len(counts)) / counts
        surveyed = self.basins.gaussians
        now = (gaussians.log_volumes - energies).nan_to_num(-torch.inf).log_softmax(0)
        logs = ((surveyed.weights.log() + now) / 2).where(counts > 0, surveyed.weights.log())
        weights = logs.softmax(0).clamp(min=1e-12)
        return replace(self.basins, tuner=self.basins.tuner.with_fit(surveyed.weighted(weights)))

    def tuning(self, context: Context) -> Tuning:
        """Return the exact moves nearest to the user's choices, with the sizes that they fixed."""
        settings, tuner = context.settings, self.tuner
        if settings.leapfrog_step is not None:
            fixed = torch.full_like(tuner.step_sizes, settings.leapfrog_step)
            tuner = replace(tuner, step_sizes=fixed)
        tuning = tuner.tuning(context)
        if settings.dynamics in (None, "mala"):
            tuning = replace(tuning, dynamics=settings.dynamics, leapfrog_steps=1, isokinetic=False)
        bandwidth = settings.bandwidth if settings.birth_death == "metropolis" else None
        marginals = () if self.redraws is None else self.redraws.marginals
        return replace(
            tuning,
            birth_death=settings.birth_death and "metropolis",
            bandwidth=bandwidth or self.bandwidth,
            marginals=marginals,
            label_tables=self.label_tables,
            redrawn=max(1, len(marginals)),
            retry=self.stiff and tuning.dynamics == "kinetic" and settings.step_size is None,
        )

    def advance(self, context: Context) -> tuple[Stage, Counts]:
        tuning, tuner = self.tuning(context), self.tuner
        labellings, before = self.labellings, self.ensemble
        if context.near_cell:
            ensemble, counts, (images, labels) = near_symmetry_sweep(before, tuning, context)
            labellings, before = (*labellings, labels[:FITTED]), images
        else:
            images, counts = sweep(before, tuning, context)
            ensemble = images
        outcome, turnover, redrawn, *_ = counts
        blown = torch.zeros_like(ensemble.potentials) if self.blown is None else self.blown
        if (
            outcome is not None
            and outcome.blown is not None
            and context.settings.leapfrog_step is None
        ):
            blown = blown + outcome.blown
            tuner = tuner.adapted(tuner.gaussians.nearest(before.positions), outcome, context)
        births = self.births + (0 if turnover is None else float(turnover.births))
        history = (*self.history, images.take(slice(FITTED)))
        stage = replace(
            self,
            ensemble=ensemble,
            tuner=tuner,
            history=history,
            births=births,
            blown=blown,
            labellings=labellings,
        )
        if self.redraws is not None and redrawn is not None:
            stage = replace(stage, redraws=self.redraws.after(redrawn))
        if len(history) == ROUND:
            stage, deaths = stage._reviewed(context)
            turnover = logged(deaths, context, turnover)
        return stage, Counts(outcome, turnover, redrawn)

    def _reviewed(self, context: Context) -> tuple["Balance", Tensor]:
        """End a round: refit, split and retune."""
        assert self.blown is not None
        tuner, acceptance = self.tuner, self.births / (ROUND * self.ensemble.size)
        leading = acceptance > LEADING or len(tuner.gaussians) > 1
        leading |= context.settings.dynamics is None
        labels = tuner.gaussians.nearest(self.history[-1].positions)
        history, deaths = without_laggards(
            self.history, labels, context.generator, self.blown[:FITTED]
        )
        if acceptance < USELESS and len(tuner.gaussians) == 1 and not context.near_cell:
            history = without_strays(history, context.generator)
        ensemble, tables = history[-1], self.label_tables
        if cell := context.near_cell:
            unfolding = cell.unfolding(self.labellings[-1], ensemble.positions)
            ensemble = context.at(cell.moved(ensemble.positions, unfolding))
            seen = torch.cat(self.labellings[ROUND // 4 :])
            tables = tuple(table.fitted(own) for table, own in by_table(seen, tables))
        ensemble = Ensemble.join([ensemble, self.ensemble.take(slice(FITTED, None))])
        apart = len(self.basins) > 1 and acceptance < USELESS
        memory = sweeps_to_forget(history, tuner.gaussians.means[labels] if apart else 0.0)
        if self.tuning(context).dynamics == "kinetic" and acceptance < LEADING:
            tuner = tuner.lengthened(history, labels, context)

        # A slow chain's round holds little, so the one before counts too.
        fitted = (*settled_part(history), *(() if leading else self.last))
        tuner, moving = _refitted(tuner, fitted, context)
        bent = self.bent
        room = self.rounds < SPLIT_ROUNDS and context.settings.birth_death is not None
        if room and acceptance > USELESS and (acceptance < GOOD or memory > 2):
            points, owners = shared_out(tuner.gaussians, _by_particle(history), context.generator)
            gaussians, parents = split(tuner.gaussians, points, owners)
            if len(gaussians) > len(tuner.gaussians):
                tuner, moving, bent = tuner.take(parents).with_fit(gaussians), True, True

        stiff = (
            self.stiff
            or bent
            or (float(self.blown.sum()) > STIFF * ROUND * ensemble.size and acceptance < GOOD)
        )
        more = memory > 2 and context.settings.birth_death == "metropolis"
        redraws = self.redraws or Redraws.none(ensemble)
        # More coordinates are tried only while that goes on shortening the autocorrelation time.
        more &= self.rounds < SPLIT_ROUNDS and (
            not redraws.tried.any() or memory < 0.8 * self.memory
        )
        untried, redraws = (
            ~redraws.tried,
            redraws.revised(history, ROUND * ensemble.size, more, context),
        )
        moving |= bool((untried & redraws.tried).any())
        size = max(ensemble.size, context.settings.particles * leading)
        if bent:
            wanted = PER_BENT_GAUSSIAN * max(8, 1 / float(tuner.gaussians.weights.square().sum()))
            size = max(size, round(min(wanted, effort.population(context) / 2)))
        parents, held_out = history[-1].positions.chunk(2)
        forgetting = self.forgetting + ROUND / memory / MEMORIES
        stage = replace(
            self,
            ensemble=ensemble.cycled(size),
            tuner=tuner,
            history=(),
            labellings=(),
            label_tables=tables,
            last=tuple(settled_part(history)),
            births=0.0,
            blown=None,
            rounds=self.rounds + 1,
            acceptance=acceptance,
            memory=memory if leading or not self.rounds else math.sqrt(memory * self.memory),
            forgetting=forgetting,
            bandwidth=best_bandwidth(tuner.gaussians, parents, held_out) if leading else 1.0,
            redraws=redraws,
            bent=bent,
            stiff=stiff,
            still=self.rounds > 0
            and not moving
            and stiff <= self.stiff
            and size <= 1.5 * ensemble.size,
        )
        return stage, deaths


def _in_all_labellings(ensemble: Ensemble, context: Context) -> Ensemble:
    """Start from random labellings: swaps alone might not lead from one heavy copy to another."""
    cell = context.near_cell
    assert cell is not None
    shuffled = context.at(context.in_any_copy(ensemble.positions))
    odd = torch.arange(ensemble.size, device=ensemble.positions.device) % 2 == 1
    ensemble = ensemble.replaced(odd & shuffled.potentials.isfinite(), shuffled)
    for factor in cell.factors:
        for _ in range(len(factor) * min(len(factor), ROUND)):
            ensemble = swap_move(ensemble, context.potential, cell, factor, context.generator)
    return ensemble


def _refitted(tuner: Tuner, history: tuple[Ensemble, ...], context: Context) -> tuple[Tuner, bool]:
    """Return the new fit, and whether it differs from the old by more than noise."""
    old = tuner.gaussians
    points, labels = shared_out(old, Ensemble.join(history), context.generator)
    new, change = refit(old, points, labels, walls=context.walls, equilibrium=True)
    # Part of the old weight stays, so that a rare mode is not forgotten after an empty round.
    shares = (torch.bincount(labels, minlength=len(old)) / points.size).to(old.weights.dtype)
    new = new.weighted(shares.lerp(old.weights, 0.2).clamp(min=1e-12))

    weight_noise = (old.weights / history[0].size).sqrt().sum()
    shape_noise = 2 * math.sqrt(points.dim * len(old) / points.size)
    reweighted = (new.weights - old.weights).abs().sum() > weight_noise + 0.04
    return tuner.with_fit(new), bool(reweighted | (new.weights @ change > shape_noise + 0.25))


def _by_particle(history: tuple[Ensemble, ...]) -> Ensemble:
    """Order the points so that a split is judged on particles that it has not seen."""
    fields = zip(*settled_part(history), strict=True)
    return Ensemble(*(torch.stack(field, 1).flatten(0, 1) for field in fields))


def _systematic(weights: Tensor, count: int, context: Context) -> Tensor:
    """Return `count` labels in random order, each within 1 of its expected number."""
    places = torch.randperm(count, device=weights.device, generator=context.generator)
    return choose(weights, (places + uniform_like(weights[:1], context.generator)) / max(count, 1))
