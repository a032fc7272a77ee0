"""Birth-death in a few coordinates: an independence proposal for those, with the rest held fixed.

One such jump can cross what takes the local move many steps: the long tail of a scale that may be
near zero, or the barrier between the modes of a few coordinates that are independent of the rest.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, Region, uniform_like
from torch_bdl.core.marginals import Marginal
from torch_bdl.moves import birth_death


def redraw_move(
    ensemble: Ensemble,
    potential: Potential,
    marginal: Marginal,
    region: Region | None,
    generator: torch.Generator,
) -> tuple[Ensemble, Tensor]:
    """With β = log q(x_b) + V, draw x_b anew from q, and accept with min(1, exp(β(x) − β(y))).

    Returns:
        The ensemble, and the number of births, shape ().
    """
    old = ensemble.positions.index_select(1, marginal.columns)
    new = marginal.draw(ensemble.size, generator)
    offspring = Ensemble.at(ensemble.positions.index_copy(1, marginal.columns, new), potential)
    log_q_old, log_q_new = marginal.log_density(torch.cat([old, new])).chunk(2)
    betas = log_q_old + ensemble.potentials, log_q_new + offspring.potentials
    born = uniform_like(log_q_old, generator).log() < birth_death.log_acceptance(*betas)
    if region is not None:
        born &= region(offspring.positions)
    return ensemble.replaced(born, offspring), born.sum()
