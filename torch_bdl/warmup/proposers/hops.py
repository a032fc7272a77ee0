"""Basin hopping, for a posterior with many traps: perturb, optimise, and keep the lower point.

Each lineage hops from its own best point and ignores the others, so the lineages stay independent.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, normal_like
from torch_bdl.sampler.budget import Budget, step_work
from torch_bdl.sampler.space import Space
from torch_bdl.warmup import effort
from torch_bdl.warmup.basins.spikes import distance_outside, usual_range
from torch_bdl.warmup.descent import descended
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.proposers.components import components, with_new_component
from torch_bdl.warmup.proposers.variations import varied
from torch_bdl.warmup.starts import Starts

LEFT_OUT = (
    "Optimising the density reached points far outside the range that the search had covered. "
    "Those points are left out, since the density may grow without limit there. If a scale can "
    "shrink to zero around repeated or exactly fitted data, give it a lower bound."
)


def basin_hopping(
    found: Found, space: Space, budget: Budget, generator: torch.Generator
) -> Starts | None:
    """Hop from the explorers of lowest V until enough agree. Return the low points visited."""
    again = found.in_traps and found.expects_warning and found.hopped < WARMUP.hop_passes
    again &= LEFT_OUT not in found.findings.notes  # More hops would only lead into the spike.
    if not (found.trapped or (again and found.may_go_on(budget))):
        return None
    explorers = found.ends.independent()
    descents = effort.work_budget(budget) / WARMUP.hops / WARMUP.descent_steps
    descents = int(descents / step_work(space.target))
    count = max(descents // 16, WARMUP.fewest_particles)
    count = min(count, WARMUP.particles, explorers.ensemble.size)
    limits, slack = (
        usual_range(found.ends, space.target, budget, generator),
        1 + space.target.dim / 10,
    )
    best, left_out = _keep_improvements(explorers.lowest(count), None, limits, space)
    visited = best
    rows, tries = torch.arange(count, device=limits.device), max(1, descents // count)
    improved = 0  # the last hop after which the lowest V of all had fallen
    for hop in range(1, min(2 * WARMUP.hops, effort.search_sweeps_left(budget) - WARMUP.hops)):
        before, lowest = best.take(rows.repeat(tries)), best.ensemble.potentials.min()
        after = descended(_perturb(before, space, generator), before.scales, space)
        winners = after.take(after.potentials.view(tries, count).argmin(0) * count + rows)
        best, escaped = _keep_improvements(best, winners, limits, space)
        left_out |= escaped
        moved = ((after.positions - before.ensemble.positions).abs() > 3 * before.scales).any(1)
        moved &= _in_usual_range(after, limits)
        visited = visited.joined(replace(before, ensemble=after).take(moved.nonzero().squeeze(1)))
        potentials = best.ensemble.potentials
        visited = _keep_near_lowest(visited, float(potentials.min()), slack, budget, generator)
        improved = hop if potentials.min() < lowest - slack else improved
        agreeing = int((potentials < potentials.min() + slack).sum())
        agreed = agreeing >= min(max(WARMUP.agreeing, count // 8), count) and hop >= improved + 4
        if agreed or hop >= max(WARMUP.hops, 2 * improved):
            break
    if visited.ensemble.size:
        ends = descended(visited.ensemble, visited.scales, space)
        best = best.joined(visited.take(_in_usual_range(ends, limits).nonzero().squeeze(1)))
    return replace(best, in_modes=best.ensemble.size, notes=(LEFT_OUT,) if left_out else ())


def _perturb(starts: Starts, space: Space, generator: torch.Generator) -> Ensemble:
    """Perturb each start: redraw some coordinates or, more often in a mixture, one component."""
    points = starts.ensemble.positions
    new = varied(points, space.target.draw_start(len(points), generator), generator)
    if (entries := components(space)) is not None:
        rows = torch.randperm(len(new), device=new.device, generator=generator)[len(new) // 3 :]
        new[rows] = with_new_component(points[rows], entries, space, generator)
    # The noise separates a component from its copy.
    return space.at(new + 0.1 * starts.scales * normal_like(new, generator))


def _keep_improvements(
    best: Starts, new: Ensemble | None, limits: Tensor, space: Space
) -> tuple[Starts, bool]:
    """Descend further from each new point that is lower, and keep it if it stays within limits.

    Also return whether one that did not is lower than all the others.
    """
    old = best.ensemble
    rows = torch.arange(old.size, device=limits.device)
    if new is not None:
        rows = rows[new.potentials < old.potentials - 0.1 - old.dim / 100]
    if not len(rows):
        return best, False
    ends = descended((new or old).take(rows), best.scales[rows], space)
    kept = _in_usual_range(ends, limits)
    improved = old.with_rows(rows, old.take(rows).replaced(kept, ends))
    escaped = ~kept & (ends.potentials < improved.potentials.min())
    return replace(best, ensemble=improved), bool(escaped.any())


def _in_usual_range(points: Ensemble, limits: Tensor) -> Tensor:
    """Return which points are near the usual range. The optimiser can find spikes far from it."""
    return distance_outside(points.positions, limits) <= WARMUP.spike_distance


def _keep_near_lowest(
    visited: Starts, lowest: float, slack: float, budget: Budget, generator: torch.Generator
) -> Starts:
    """Keep the points near the lowest V. If there are too many, subsample in favour of low V."""
    heights = (visited.ensemble.potentials - lowest).abs()  # A point far lower is in a spike.
    keys = heights / 4 + normal_like(heights, generator)
    rows = keys.argsort()[: 2 * effort.explorers(budget)]
    return visited.take(rows[heights[rows] < WARMUP.negligible + 2 * slack])
