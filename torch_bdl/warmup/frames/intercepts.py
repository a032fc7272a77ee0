"""Find how the intercepts make up for a shift of each effect. See `Centring` for the terms."""

import torch
from torch import Tensor

from torch_bdl.core.centring import Centring, Hierarchy, Intercepts
from torch_bdl.sampler.space import Space

# The Hessian is averaged over this many points, by central differences of this many sds.
POINTS, STEP = 4, 0.1
# With more possible intercepts than this, the Hessian would cost too much.
MAX_INTERCEPTS = 1000


def fitted_intercepts(
    centring: Centring, hierarchy: Hierarchy, points: Tensor, space: Space
) -> Intercepts | None:
    """Return the slopes at which V stays lowest in the intercepts, or None if there are none.

    A regression of the points would be too rough: in the tail of a scale, a shift is a hundred
    times as large as the data allow the intercept's error to be.

    Args:
        points: the hierarchy's points in the model's own coordinates, shape (points, dim).
    """
    columns = hierarchy.intercepts
    if centring.variances is None or not 0 < len(columns) <= MAX_INTERCEPTS:
        return None
    effects = hierarchy.effects[centring.variances > 0].unique().unsqueeze(1) == hierarchy.effects
    weights = effects * (centring.precisions / hierarchy.total(centring.precisions))
    means = (hierarchy.values - hierarchy.locations) @ weights.T
    sizes = STEP * torch.cat([points[:, columns], means], 1).std(0)
    own, others = sizes.split([len(columns), len(effects)])

    # The members go along with an intercept that is the location of their prior.
    steps = points.new_zeros(len(columns), points.shape[1])
    steps[:, columns] = own.diag()
    moved = space.base.hierarchy(torch.cat([points[:1], points[0] + steps]))
    assert moved is not None
    steps[:, hierarchy.columns] = moved.locations[1:] - moved.locations[0]
    shifts = points.new_zeros(len(effects), points.shape[1])
    shifts[:, hierarchy.columns] = effects * others.unsqueeze(1)

    every = torch.cat([steps, shifts])
    changes = torch.zeros_like(every)
    for point in points[:: -(-len(points) // POINTS)]:
        changes += space.base_potential(point + every)[1] - space.base_potential(point - every)[1]
    hessian = (steps.double() @ changes.double().T).nan_to_num(0.0, 0.0, 0.0)
    within, between = hessian.split([len(columns), len(effects)], 1)
    slopes = -(torch.linalg.pinv(within) @ between).to(own) * own.unsqueeze(1) / others

    # Where V is far from quadratic, the slopes may be wrong. They would then widen the intercept.
    values = points[:, columns]
    useful = (values - means @ slopes.T).std(0) < 2 * values.std(0)
    return Intercepts(columns, values.mean(0), slopes.where(useful.unsqueeze(1), 0), weights)
