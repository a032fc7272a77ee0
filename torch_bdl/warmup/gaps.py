"""Tell the modes of an annealed population apart, where a coordinate has a gap between them."""

import torch
from torch import Tensor

from torch_bdl.core.gaussians import Gaussians, Partition
from torch_bdl.warmup.basins.groups import mean_by

# Each side of a gap must have this share of the points, and points of this many groups.
LEAST_SHARE, LEAST_GROUPS = 0.02, 4
# A gap must be this wide, in the sum of the sds on its two sides.
LEAST_GAP = 0.5
MOST_MODES = 16


def separated_modes(points: Tensor, groups: int, period: Tensor | None) -> Partition | None:
    """Return the modes of points (particles, dim), or None if no coordinate separates any."""
    origins = torch.arange(len(points), device=points.device) % groups
    labels, used = torch.zeros_like(origins), torch.zeros_like(points[0], dtype=torch.bool)
    straight = ~used if period is None else period == 0
    mode, count = 0, 1
    while mode < count < MOST_MODES:
        own = labels == mode
        column, cut = _widest_gap(points[own], straight, round(LEAST_SHARE * len(points)))
        above = own & (points[:, column] > cut)
        if all(len(origins[side].unique()) >= LEAST_GROUPS for side in (above, own & ~above)):
            labels[above], used[column], count = count, True, count + 1
        else:
            mode += 1
    if count == 1:
        return None
    # The other coordinates say nothing of the mode, so all Gaussians are alike in them.
    means = mean_by(points, labels)
    scales = mean_by((points - means[labels]).square(), labels).sqrt()
    means, scales = means.where(used, points.mean(0)), scales.where(used, points.std(0))
    gaussians = Gaussians.from_scales(means, scales.clamp(min=1e-30), period)
    return Partition(gaussians, torch.arange(count, device=points.device), count)


def _widest_gap(points: Tensor, allowed: Tensor, least: int) -> tuple[int, float]:
    """Return a column and the middle of its gap, with `least` points to each side, or else +∞."""
    least, values = max(least, 2), points.sort(0).values
    if len(values) < 2 * least:
        return 0, torch.inf
    gaps = values.diff(dim=0)[least - 1 : len(values) - least]
    widths, places = gaps.max(0)
    cuts = values.gather(0, (places + least - 1).unsqueeze(0)) + widths / 2
    spreads = torch.zeros_like(widths)
    for side in (values < cuts, values > cuts):
        part = values.where(side, torch.nan)
        spreads += (part - part.nanmean(0)).square().nanmean(0).sqrt()
    best, column = (widths / spreads).nan_to_num(0.0).where(allowed, 0).max(0)
    return int(column), float(cuts[0, column]) if best > LEAST_GAP else torch.inf
