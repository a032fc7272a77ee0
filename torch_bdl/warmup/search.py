"""The search for modes: propose starts, run explorers and refit, until no mode seems missing."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.long_stage import LongStage, Sweeps
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.warmup import anneal, effort, proposers, together
from torch_bdl.warmup.basins.survey import surveyed
from torch_bdl.warmup.explorers import explored, sweeps_needed
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.frames.change import in_better_frame
from torch_bdl.warmup.frames.periods import with_joined_ends
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import Starts
from torch_bdl.warmup.tune.balance import Balance
from torch_bdl.warmup.tune.wells import independent_wells
from torch_bdl.warmup.unexplained import unexplained


@dataclass(frozen=True)
class Search(LongStage):
    """One pass of the search: run the explorers, survey the basins, and choose the next starts."""

    phase: ClassVar[str] = "explore"
    starts: Starts
    found: Found | None = None  # the result of the earlier passes
    probed: int = 0  # how many basins were known when probes were last tried

    def sweeps(self, context: Context) -> Sweeps[Stage]:
        found, space = yield from self._explored(context)
        if self.found is None and together.is_worth_testing(found, context):
            found = yield from together.in_one_basin(found, context)
        found, space = yield from _survey_until_stable(found, replace(context, space=space))
        context, budget, generator = (
            replace(context, space=space),
            context.budget,
            context.generator,
        )
        if not context.settings.explore:
            return Balance.begin(found, context)
        first_pass = self.found is None and context.settings.has_exact_moves
        if first_pass and (wells := independent_wells(found, space, generator)):
            return Balance.of_wells(wells, found, context)
        # Basin hopping comes first, since traps can hide a mode from a population too.
        unfinished = found.incomplete and not found.trapped and anneal.can_try(found, context)
        due = unfinished and anneal.is_due(budget, space)
        if due and anneal.is_rough(found.basins, space, generator):
            result = yield from anneal.population_instead(found, found.basins.tuner, context)
            if isinstance(result, Sampling):
                return result
            found = result
        if starts := _independent_starts(found, space, budget, generator):
            return Search(starts.ensemble, starts, found, self.probed, frame=space.frame)
        # Probes are always tried once. Later passes run only if enough sweeps remain for the
        # tuning.
        has_time = not self.probed or effort.search_sweeps_left(budget) >= WARMUP.explore_sweeps
        due = has_time and len(found.basins) > self.probed
        if due and (starts := _probed_starts(found, space, budget, generator)):
            return Search(starts.ensemble, starts, found, len(found.basins), frame=space.frame)
        return Balance.begin(found, context)

    @classmethod
    def begin(cls, given: Ensemble | None, context: Context) -> "Search":
        """Start from the prior, and from the user's particles if there are any."""
        space, settings, generator = context.space, context.settings, context.generator
        if not settings.explore:
            given = given or space.drawn(settings.particles, generator)
            starts = replace(Starts.of(given, Starts.DEPENDENT), in_modes=given.size)
            return cls(given, starts, frame=space.frame)
        if settings.has_exact_moves and settings.step_size is None:
            space, before = with_joined_ends(space, generator), space
            if given is not None and space is not before:
                given = space.at(space.target.from_base(before.target.to_base(given.positions)))
        count = max(0 if given else settings.particles, effort.explorers(context.budget))
        starts = Starts.of(space.drawn(count, generator), Starts.INDEPENDENT)
        if given is not None:
            starts = Starts.of(given, Starts.DEPENDENT, count).joined(starts)
        starts = replace(starts, in_modes=starts.ensemble.size - count)
        return cls(starts.ensemble, starts, frame=space.frame)

    def finish(self, context: Context) -> Stage:
        """End a warm-up of no sweeps. The particles stay at their starts."""
        start = self.ensemble.take(slice(context.settings.particles))
        return replace(super().finish(context), ensemble=start)

    def _explored(self, context: Context) -> Sweeps[tuple[Found, Space]]:
        """Run the explorers, and add their ends to what was found before."""
        space, generator, explore = context.space, context.generator, context.settings.explore
        wanted, left = sweeps_needed(self.starts, explore), context.budget.sweeps_left
        length = min(wanted, max(1, int(WARMUP.share * left)), left)
        ends = yield from explored(self.starts, length, space, generator)
        if self.found is None:
            found = Found.of(ends, space, generator)
        else:
            found, space = self.found.with_ends(ends, space, generator)
        return found.noted(settled=False) if explore and length < wanted else found, space


def _survey_until_stable(found: Found, context: Context) -> Sweeps[tuple[Found, Space]]:
    """Survey the basins until their fits are stable, and change the frame if that helps."""
    budget, rounds, stable = context.budget, 0, found.basins.are_fitted
    looked = False  # for a better frame than the present one
    while not stable and effort.search_sweeps_left(budget) > 0:
        result = yield from surveyed(found.basins, found.ends, rounds, context)
        basins, typical, stable, arriving = result
        found, rounds = replace(found, basins=basins), rounds + 1
        # A rare basin is most often a piece of the common one. Left apart, it would slow every
        # sweep, and might make the search go on. So give it time to merge.
        stable &= rounds >= WARMUP.fewest_rounds or not found.has_rare_basins
        stable |= rounds >= WARMUP.fewest_rounds and effort.is_over_budget(budget, 2)
        # Basin hopping will leave these traps behind, so a costly fit of them is of no use.
        can_hop = context.settings.explore and _has_time_for_starts(budget)
        wasted = found.trapped and can_hop and rounds >= 2 and effort.is_over_budget(budget, 0.25)
        wasted &= found.scattered > WARMUP.scattered_share
        slow = not (looked or arriving) and rounds >= WARMUP.fewest_rounds // 2
        due = stable or wasted or slow
        looked |= due
        if due and effort.search_sweeps_left(budget) > 4 * WARMUP.round:
            found, space = in_better_frame(found, typical, context)
            if space is not context.space:
                context, rounds = replace(context, space=space), 0
                stable = looked = False
        if wasted and found.trapped:
            return found, context.space
    if not stable and rounds < WARMUP.fewest_rounds:
        found = found.noted(settled=False)
    return found, context.space


def _has_time_for_starts(budget: Budget) -> bool:
    return effort.search_sweeps_left(budget) >= 2 * WARMUP.explore_sweeps


def _independent_starts(
    found: Found, space: Space, budget: Budget, generator: torch.Generator
) -> Starts | None:
    """Return more independent starts if modes may be missing and enough sweeps are left."""
    missing = found.incomplete or found.trapped
    if not missing or not _has_time_for_starts(budget):
        return None
    proposals = (propose(found, space, budget, generator) for propose in proposers.INDEPENDENT)
    return next(filter(None, proposals), None)


def _probed_starts(
    found: Found, space: Space, budget: Budget, generator: torch.Generator
) -> Starts | None:
    """Return the probes that the known modes do not explain, as starts."""
    if not space.target.batched:  # Without batching, a probe costs as much as an explorer's step.
        return None
    known, first, parts = found.basins.gaussians, found.ends.lineage_count, []
    for propose, thorough in proposers.PROBES:
        for _ in range(1 if thorough else _probe_repeats(found)):
            points = unexplained(propose(found, space, budget, generator), found, space)
            if points.size:
                break
        if points.size:
            starts = Starts.of(points, (0.0, float(thorough)), first)
            # The gradient is 0 at a peak, so take the scales from the nearest Gaussian.
            parts.append(replace(starts, scales=known.deviations[known.nearest(points.positions)]))
            first += points.size
    if not parts:
        return None
    starts = reduce(Starts.joined, parts)
    return replace(starts, in_modes=starts.ensemble.size)


def _probe_repeats(found: Found) -> int:
    """If some heavy modes were far harder to reach than others, the next may be harder still."""
    weights, ratio = found.basins.gaussians.weights, WARMUP.uneven_hits
    hits = found.basins.hits[weights > weights.max() / ratio].clamp(min=1)
    return round(min(max(float(hits.max() / hits.min()) / ratio, 1), ratio))
