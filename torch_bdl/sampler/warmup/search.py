"""The search for modes: propose starts, run explorers and refit, until no mode seems missing."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.long_stage import LongStage, Sweeps
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.warmup import effort, proposers
from torch_bdl.sampler.warmup.basins.survey import surveyed
from torch_bdl.sampler.warmup.explorers import explored
from torch_bdl.sampler.warmup.found import Found
from torch_bdl.sampler.warmup.frames.change import in_better_frame
from torch_bdl.sampler.warmup.numbers import WARMUP
from torch_bdl.sampler.warmup.starts import Starts
from torch_bdl.sampler.warmup.tune.balance import Balance
from torch_bdl.sampler.warmup.tune.wells import independent_wells
from torch_bdl.sampler.warmup.unexplained import unexplained


@dataclass(frozen=True)
class Search(LongStage):
    """One pass of the search: run the explorers, survey the basins, and choose the next starts."""

    phase: ClassVar[str] = "explore"
    starts: Starts
    found: Found | None = None  # the result of the earlier passes
    probed: int = 0  # how many basins were known when probes were last tried

    def sweeps(self, context: Context) -> Sweeps[Stage]:
        ends = yield from explored(self.starts, context)
        found = self.found.with_ends(ends, context) if self.found else Found.of(ends, context)
        found = yield from _survey_until_stable(found, context)
        if not context.settings.explore:
            return Balance.begin(found, context)
        if self.found is None and (wells := independent_wells(found, context)):
            return Balance.of_wells(wells, found, context)
        if starts := _independent_starts(found, context):
            return Search(starts.ensemble, starts, found, self.probed)
        # Probes are always tried once. Later passes run only if enough sweeps remain for the
        # tuning.
        has_time = not self.probed or effort.search_sweeps_left(context) >= WARMUP.explore_sweeps
        due = has_time and len(found.basins) > self.probed
        if due and (starts := _probed_starts(found, context)):
            return Search(starts.ensemble, starts, found, len(found.basins))
        return Balance.begin(found, context)

    @classmethod
    def begin(cls, given: Ensemble | None, context: Context) -> "Search":
        """Start from the prior, and from the user's particles if there are any."""
        settings = context.settings
        if not settings.explore:
            given = given or context.drawn(settings.particles)
            return cls(given, replace(Starts.of(given, Starts.DEPENDENT), in_modes=given.size))
        count = max(0 if given else settings.particles, effort.explorers(context))
        starts = Starts.of(context.drawn(count), Starts.INDEPENDENT)
        if given is not None:
            starts = Starts.of(given, Starts.DEPENDENT, count).joined(starts)
        return cls(starts.ensemble, replace(starts, in_modes=starts.ensemble.size - count))

    def finish(self, context: Context) -> Stage:
        """End a warm-up of no sweeps. The particles stay at their starts."""
        start = self.ensemble.take(slice(context.settings.particles))
        return replace(super().finish(context), ensemble=start)


def _survey_until_stable(found: Found, context: Context) -> Sweeps[Found]:
    """Survey the basins until their fits are stable, and change the frame if that helps."""
    rounds, stable = 0, found.basins.are_fitted
    while not stable and effort.search_sweeps_left(context) > 0:
        basins, typical, stable = yield from surveyed(found.basins, found.ends, rounds, context)
        found, rounds = replace(found, basins=basins), rounds + 1
        stable |= rounds >= WARMUP.fewest_rounds and effort.is_over_budget(context, 2)
        due = stable or rounds == WARMUP.fewest_rounds // 2
        if due and effort.search_sweeps_left(context) > 4 * WARMUP.round:
            found, changed = in_better_frame(found, typical, context)
            rounds, stable = (0, False) if changed else (rounds, stable)
    if not stable and rounds < WARMUP.fewest_rounds:
        context.note(settled=False)
    return found


def _independent_starts(found: Found, context: Context) -> Starts | None:
    """Return more independent starts if modes may be missing and enough sweeps are left."""
    missing = found.incomplete or found.trapped
    if not missing or effort.search_sweeps_left(context) < 2 * WARMUP.explore_sweeps:
        return None
    proposals = (propose(found, context) for propose in proposers.INDEPENDENT)
    return next(filter(None, proposals), None)


def _probed_starts(found: Found, context: Context) -> Starts | None:
    """Return the probes that the known modes do not explain, as starts."""
    if not context.target.batched:  # Without batching, a probe costs as much as an explorer's step.
        return None
    known, first, parts = found.basins.gaussians, found.ends.lineage_count, []
    for propose, thorough in proposers.PROBES:
        for _ in range(1 if thorough else _probe_repeats(found)):
            if (points := unexplained(propose(found, context), found, context)).size:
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
