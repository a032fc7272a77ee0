"""Sort explorers into basins."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.basins.barriers import find_basins
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.groups import (
    lowest_by,
    mean_by,
    median_by,
    quantile_by,
    refined,
    sum_by,
)
from torch_bdl.warmup.basins.levels import level_range, levels
from torch_bdl.warmup.starts import Starts
from torch_bdl.warmup.tune.tuner import Tuner


def basins_of(ends: Starts, space: Space, known: Basins | None = None) -> Basins:
    """Return the `known` basins with these explorers added to their hits, and any new basins."""
    explorers = ends.ensemble
    if known is None:
        return _new_basins(ends, find_basins(explorers, ends.scales, space), space)

    anchors = lowest_by(known.ensemble.potentials, known.labels, 0.5)
    points = Ensemble.join([known.ensemble.take(anchors), explorers])
    scales = torch.cat([known.gaussians.deviations, ends.scales])
    old, new = find_basins(points, scales, space).split([len(known), explorers.size])
    hosts = known.gaussians.nearest(explorers.positions)
    level, gap = levels(known.ensemble.potentials, known.labels, explorers.dim)
    in_known = (new == old[hosts]) & (explorers.potentials > (level - gap)[anchors][hosts])
    known = replace(
        known, reached=known.reached.index_add(0, hosts[in_known], ends.counts[in_known])
    )
    rows = (~in_known).nonzero().squeeze(1)
    return (
        known.joined(_new_basins(ends.take(rows), refined(new[rows]), space))
        if len(rows)
        else known
    )


def _new_basins(ends: Starts, labels: Tensor, space: Space) -> Basins:
    """Make basins from labelled ends. Drop the ends still at high V, and split by level of V."""
    potentials, gap = ends.ensemble.potentials, level_range(ends.ensemble.dim)
    # Also accept a low free energy (V − log volume), so that a funnel's wide end is kept.
    arrived = potentials <= quantile_by(potentials, labels, 0.1) + gap
    energies = potentials - ends.scales.log().sum(1)
    arrived |= energies <= quantile_by(energies, labels, 0.01) + 2 * gap
    same_lineage = refined(labels, ends.lineages)
    credit = mean_by(ends.counts / torch.bincount(same_lineage)[same_lineage].unsqueeze(1), labels)
    credit = credit / mean_by(arrived.to(credit.dtype), labels).unsqueeze(1)
    ends, labels = ends.take(arrived.nonzero().squeeze(1)), labels[arrived]

    explorers, credit = ends.ensemble, credit[labels]
    height = explorers.potentials - median_by(explorers.potentials, labels)
    labels = refined(labels, height > gap, height < -gap)
    means = explorers.positions[lowest_by(explorers.potentials, labels)]
    typical = mean_by(ends.scales.log(), labels).exp()
    tuner = Tuner.begin(Gaussians.from_scales(means, typical, space.period))
    reached, ages = sum_by(credit, labels, len(means)), torch.zeros_like(means[:, 0])
    return Basins(explorers, labels, tuner, reached, ages).refitted([], space.walls)[0]
