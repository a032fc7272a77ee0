"""Merge a group of particles into a basin whose particles visit the same region.

The straight-line test of `barriers.py` finds too many basins. On a curved ridge, a funnel or a
shell, the line crosses a barrier that particles go around. Steps and rounding noise in V make
barriers that particles cross easily.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import CHUNK
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.groups import (
    connected,
    lowest_by,
    mean_by,
    members_of,
    refined,
)
from torch_bdl.warmup.basins.levels import levels
from torch_bdl.warmup.numbers import WARMUP


def merged(
    history: Sequence[Ensemble],
    groups: Tensor,
    sunk: Tensor,
    basins: Basins,
    generator: torch.Generator,
) -> Tensor:
    """Merge each group into the basin with the most hits that visited it. Return new labels.

    A basin (the host) has visited a group if the group's V is at the host's level, the host's
    particles went as far in the group's direction, and they came as near to it as to one another.

    Args:
        history: the particles over a round.
        groups: (particles,), labels that subdivide the basins at the end of the round.
        sunk: (particles,), which particles have stayed below their basin's level of V.
    """
    labels, gaussians, hits = basins.labels, basins.gaussians, basins.hits
    now, hosts, count = history[-1], len(gaussians), int(groups.max()) + 1
    # A basin with several hits and a good Gaussian fit is a real mode, though it may overlap
    # others. It is merged only if it lies in the bulk of its host, not in the tail.
    well_fitted = (hits >= WARMUP.few_hits) & (basins.tuner.step_sizes > WARMUP.longest_step / 2)
    if count == 1:
        return groups
    nodes = torch.arange(count + hosts, device=groups.device)
    typical = lowest_by(now.potentials, groups, 0.5)

    def centres(ensembles: Sequence[Ensemble]) -> Tensor:
        offsets = torch.stack([each.positions for each in ensembles]) - gaussians.means[labels]
        offsets = displacement(offsets, gaussians.period).mean(0)
        return gaussians.means[labels[typical]] + mean_by(offsets, groups)

    wanted = nodes[:hosts].repeat_interleave(WARMUP.visits)
    rows = members_of(labels.repeat(len(history) - 1), wanted, generator).view(hosts, WARMUP.visits)
    visitors = groups[rows % now.size].unsqueeze(2)
    visits = gaussians.whiten(Ensemble.join(history[1:]).positions[rows]).mT
    # Ignore zero distances: a rejected move repeats a position.
    spacings = torch.cdist(visits, visits, compute_mode="donot_use_mm_for_euclid_dist")
    spacing = spacings.where(spacings > 0, torch.inf).amin(2).nan_to_num(posinf=0).amax(1, True)
    level, gap = (
        mean_by(each, labels).unsqueeze(1) for each in levels(now.potentials, labels, now.dim)
    )
    heights = (mean_by(now.potentials, groups) - level).abs() / gap

    # Take the direction from the round's end and the distance from its start. With the same points
    # for both, noise in many dimensions would look like a gap.
    early, late = centres(history[1:-3]), centres(history[-1:])
    memories, sizes = _memories(history, basins), torch.bincount(groups)
    joined = torch.zeros(len(nodes), len(nodes), dtype=torch.bool, device=groups.device)
    for chunk in nodes[:count].split(max(1, CHUNK // hosts // max(WARMUP.visits, now.dim))):
        others, own = visitors != chunk, labels[typical[chunk]] == nodes[:hosts].unsqueeze(1)
        directions = gaussians.whiten(late[chunk]) - visits.mean(1).unsqueeze(2)
        along = (visits @ directions).where(others, torch.nan)
        distance = (gaussians.whiten(early[chunk]) * directions).sum(1)
        distance = distance - memories.unsqueeze(1) / sizes[chunk]
        furthest = along.nan_to_num(-torch.inf).amax(1)
        gaps = torch.cdist(visits, gaussians.whiten(now.positions[typical[chunk]]).mT)
        apart, nearest = gaps.where(others, torch.inf).min(1)
        reach = along.nanquantile(0.8, 1).where(well_fitted[labels[typical[chunk]]], furthest)
        visited = (distance < reach) & (apart < 1.5 * spacing) & (heights[:, chunk] < 0.5)
        # Some particle is always the furthest out, so a part must be well away to leave its basin.
        deviation = (along - along.nanmean(1, True)).square().nanmean(1).sqrt()
        stays = own & (distance < furthest + 3 * deviation) & ~sunk[typical[chunk]]
        found, host = ((visited & ~own | stays) * (1 + hits).unsqueeze(1)).max(0)
        met = visitors[host, nearest.gather(0, host.unsqueeze(0)).squeeze(0), 0]
        joined[chunk, met] = found > 0
        joined[count:, chunk] = stays & (host == labels[typical[chunk]])
    return refined(connected(joined)[groups])


def _memories(history: Sequence[Ensemble], basins: Basins) -> Tensor:
    """Return for each basin the `distance` in `merged` of a typical member by itself.

    A member does not quite forget its offset within a round. Over many dimensions that adds up.
    """
    gaussians, labels = basins.gaussians, basins.labels
    positions = torch.stack([each.positions for each in history])
    offsets = displacement(positions - gaussians.means[labels], gaussians.period)
    offsets = offsets - mean_by(offsets.mean(0), labels)[labels]
    whiten = gaussians.inverted.metric(labels).whiten
    products = (whiten(offsets[1:-3].mean(0)) * whiten(offsets[-1])).sum(1)
    return products[lowest_by(products, labels, 0.5)].clamp(min=0)
