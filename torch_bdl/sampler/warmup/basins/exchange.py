"""A group of particles is no basin of its own if another basin's particles go where it is.

A straight line between two points of a bent ridge, a funnel or a shell crosses a barrier that the
particles go round, and one over steps or rounding noise crosses barriers that they ignore.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import CHUNK
from torch_bdl.sampler.warmup.basins.basins import Basins
from torch_bdl.sampler.warmup.basins.groups import (
    connected,
    lowest_by,
    mean_by,
    members_of,
    refined,
)
from torch_bdl.sampler.warmup.basins.levels import levels
from torch_bdl.sampler.warmup.numbers import WARMUP


def merged(
    history: Sequence[Ensemble],
    groups: Tensor,
    sunk: Tensor,
    basins: Basins,
    generator: torch.Generator,
) -> Tensor:
    """Join each group to the most often found basin that has visited it, and return new labels.

    A basin has visited a group if V there is at its level, its particles have gone as far in that
    direction, and they have come as near as they do to one another.

    Args:
        history: the particles over a round.
        groups: (particles,), parts of the basins as they are at its end.
        sunk: (particles,), which have stayed below their basin's level of V.
    """
    labels, gaussians, hits = basins.labels, basins.gaussians, basins.hits
    now, hosts, count = history[-1], len(gaussians), int(groups.max()) + 1
    # What several explorers reached, and a Gaussian fits, is a mode, if an overlapping one. It must
    # be in its host's bulk, and not just where a few of the host's particles have strayed.
    firm = (hits >= WARMUP.few_hits) & (basins.tuner.step_sizes > WARMUP.longest_step / 2)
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
    # A refused move leaves two visits in one place.
    spacings = torch.cdist(visits, visits, compute_mode="donot_use_mm_for_euclid_dist")
    spacing = spacings.where(spacings > 0, torch.inf).amin(2).nan_to_num(posinf=0).amax(1, True)
    level, gap = (
        mean_by(each, labels).unsqueeze(1) for each in levels(now.potentials, labels, now.dim)
    )
    heights = (mean_by(now.potentials, groups) - level).abs() / gap

    # The direction comes from the round's end and the distance from its start, or noise in many
    # dimensions would add up to a gap.
    early, late = centres(history[1:-3]), centres(history[-1:])
    joined = torch.zeros(len(nodes), len(nodes), dtype=torch.bool, device=groups.device)
    for some in nodes[:count].split(max(1, CHUNK // hosts // max(WARMUP.visits, now.dim))):
        others, own = visitors != some, labels[typical[some]] == nodes[:hosts].unsqueeze(1)
        directions = gaussians.whiten(late[some]) - visits.mean(1).unsqueeze(2)
        along = (visits @ directions).where(others, torch.nan)
        distance = (gaussians.whiten(early[some]) * directions).sum(1)
        furthest = along.nan_to_num(-torch.inf).amax(1)
        gaps = torch.cdist(visits, gaussians.whiten(now.positions[typical[some]]).mT)
        apart, nearest = gaps.where(others, torch.inf).min(1)
        reach = along.nanquantile(0.8, 1).where(firm[labels[typical[some]]], furthest)
        visited = (distance < reach) & (apart < 1.5 * spacing) & (heights[:, some] < 0.5)
        # Some particle is always the furthest out, so a part must be well away to leave its basin.
        deviation = (along - along.nanmean(1, True)).square().nanmean(1).sqrt()
        stays = own & (distance < furthest + 3 * deviation) & ~sunk[typical[some]]
        found, host = ((visited & ~own | stays) * (1 + hits).unsqueeze(1)).max(0)
        met = visitors[host, nearest.gather(0, host.unsqueeze(0)).squeeze(0), 0]
        joined[some, met] = found > 0
        joined[count:, some] = stays & (host == labels[typical[some]])
    return refined(connected(joined)[groups])
