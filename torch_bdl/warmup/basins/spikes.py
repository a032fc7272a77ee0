"""Distinguish spikes from modes.

In a spike a mixture component collapses onto repeated data values, and the density grows until
rounding stops it. V and the evidence are meaningless there, so a spike is left out and reported.

At first a spike looks like a narrow mode. It is recognised when the log of its scale leaves the
range that the prior and the explorers cover.
"""

import math

import torch
from torch import Tensor

from torch_bdl.problem import Problem
from torch_bdl.sampler.budget import Budget
from torch_bdl.warmup import effort
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import Starts


def find_spikes(basins: Basins, limits: Tensor) -> tuple[Tensor, Tensor]:
    """Return two masks (basins,): the possible spikes, and the certain ones.

    A spike must be heavier, and far narrower, than the basin with the most hits. `limits` is
    the `usual_range`.
    """
    usual, gaussians = basins.hits.argmax(), basins.gaussians
    # Sorted, since two basins of a mixture need not have their components in the same order.
    widths = gaussians.deviations.sort(1).values
    narrow = (widths * WARMUP.spike_narrowing < widths[usual]).any(1)
    # The weights would not do: beside one spike, all others are at their lower bound.
    log_masses = basins.log_masses([basins.ensemble])
    narrow &= log_masses > log_masses[usual]
    distances = distance_outside(gaussians.means, limits)
    # The neck of a funnel is narrow and far out too, but its mass does not grow.
    dominant = log_masses > log_masses[usual] + WARMUP.negligible
    # The basin with the most hits may be a trap, so a spike must outweigh the other basins too.
    outside = distances > WARMUP.spike_distance
    dominant &= log_masses > log_masses.where(~outside, -math.inf).max()
    return narrow & (distances > 0), narrow & dominant & outside


def usual_range(
    ends: Starts, target: Problem, budget: Budget, generator: torch.Generator
) -> Tensor:
    """Return the range of the prior and of the first explorers' ends, shape (2, dim)."""
    count = effort.explorers(budget)
    prior = target.draw_start(count // 2, generator)
    seen = torch.cat([ends.ensemble.positions[:count], prior])
    return seen.quantile(seen.new_tensor([0.01, 0.99]), dim=0)


def distance_outside(positions: Tensor, limits: Tensor) -> Tensor:
    """Return each position's largest distance outside `limits`, relative to their width."""
    low, high = limits
    return ((low - positions).maximum(positions - high) / (high - low)).nan_to_num().amax(1)
