"""The search for modes: propose starts, descend from them, and refit, until nothing is missing."""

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
    """One pass of the search."""

    phase: ClassVar[str] = "explore"
    starts: Starts
    found: Found | None = None  # by the passes before
    probed: int = 0  # how many basins were known when probes were last tried

    def sweeps(self, context: Context) -> Sweeps[Stage]:
        ends = yield from explored(self.starts, context)
        found = self.found.with_ends(ends, context) if self.found else Found.of(ends, context)
        found = yield from _refitted(found, context)
        if not context.settings.explore:
            return Balance.begin(found, context)
        if self.found is None and (wells := independent_wells(found, context)):
            return Balance.of_wells(wells, found, context)
        if starts := _independent_starts(found, context):
            return Search(starts.ensemble, starts, found, self.probed)
        # Probes are always tried once. Later passes must leave the tuning its sweeps.
        has_time = not self.probed or effort.spare_sweeps(context) >= WARMUP.explore_sweeps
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
        """With no warm-up at all, the particles stay where they began."""
        start = self.ensemble.take(slice(context.settings.particles))
        return replace(super().finish(context), ensemble=start)


def _refitted(found: Found, context: Context) -> Sweeps[Found]:
    """Fit the basins round by round until they are still, and change the frame if that helps."""
    rounds, still = 0, found.basins.are_fitted
    while not still and effort.spare_sweeps(context) > 0:
        basins, typical, still = yield from surveyed(found.basins, found.ends, rounds, context)
        found, rounds = replace(found, basins=basins), rounds + 1
        still |= rounds >= WARMUP.fewest_rounds and effort.is_spent(context, 2)
        due = still or rounds == WARMUP.fewest_rounds // 2
        if due and effort.spare_sweeps(context) > 4 * WARMUP.round:
            found, changed = in_better_frame(found, typical, context)
            rounds, still = (0, False) if changed else (rounds, still)
    if not still and rounds < WARMUP.fewest_rounds:
        context.note(settled=False)
    return found


def _independent_starts(found: Found, context: Context) -> Starts | None:
    missing = found.incomplete or found.trapped
    if not missing or effort.spare_sweeps(context) < 2 * WARMUP.explore_sweeps:
        return None
    proposals = (propose(found, context) for propose in proposers.INDEPENDENT)
    return next(filter(None, proposals), None)


def _probed_starts(found: Found, context: Context) -> Starts | None:
    if not context.target.batched:  # Single points cost as much as an explorer's steps.
        return None
    known, first, parts = found.basins.gaussians, found.ends.lineage_count, []
    for propose, thorough in proposers.PROBES:
        points = unexplained(propose(found, context), found, context)
        if points.size:
            starts = Starts.of(points, (0.0, float(thorough)), first)
            # At a peak the gradient says nothing of the scales.
            parts.append(replace(starts, scales=known.deviations[known.nearest(points.positions)]))
            first += points.size
    if not parts:
        return None
    starts = reduce(Starts.joined, parts)
    return replace(starts, in_modes=starts.ensemble.size)
