"""How far apart in V the points of one basin may lie.

In many dimensions a narrow mode and a wide one need no barrier between them: entropy alone keeps
particles out of the narrow one. They are then phases, told apart by their levels of V.
"""

import math

from torch import Tensor

from torch_bdl.sampler.warmup.describe.groups import median_by

# Standard deviations of V beyond which a point is not of its basin's phase.
DEVIATIONS = 3.5


def phase_gap(dim: int) -> float:
    """That distance for a Gaussian, whose V has the variance dim / 2 and a skew."""
    return DEVIATIONS * (math.sqrt(dim / 2) + 0.7)


def levels(potentials: Tensor, labels: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Return, for each point, its basin's usual V and how far from that its phase reaches."""
    level = median_by(potentials, labels)
    deviation = 1.48 * median_by((potentials - level).abs(), labels)
    return level, (DEVIATIONS * deviation).clamp(min=phase_gap(dim))
