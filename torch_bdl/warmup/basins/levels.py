"""How far apart in V the points of one basin may lie.

In many dimensions a narrow mode and a wide one need no barrier between them: entropy alone keeps
particles out of the narrow one. They are then told apart by their levels of V.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.warmup.basins.groups import median_by
from torch_bdl.warmup.numbers import WARMUP


def level_range(dim: int) -> float:
    """Return how far V can differ from its median in a Gaussian.

    V has variance dim / 2 there, and the added constant allows for its skew.
    """
    return WARMUP.level_deviations * (math.sqrt(dim / 2) + 0.7)


def levels(potentials: Tensor, labels: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Return, for each point, its basin's median V and how far V can differ from that."""
    level = median_by(potentials, labels)
    deviation = 1.48 * median_by((potentials - level).abs(), labels)
    return level, (WARMUP.level_deviations * deviation).clamp(min=level_range(dim))


def heights(history: Sequence[Ensemble], labels: Tensor) -> Tensor:
    """Return V in a round's second half, scaled so that ±1 is its usual range: (sweeps, points)."""
    level, reach = levels(history[-1].potentials, labels, history[-1].dim)
    return (torch.stack([past.potentials for past in history[len(history) // 2 :]]) - level) / reach


def deep(history: Sequence[Ensemble], labels: Tensor) -> Tensor:
    """Return which particles have stayed below their basin's level of V."""
    return heights(history, labels).amax(0) < -1
