"""Birth-death in a few coordinates: the offspring keeps the others from the particle it replaces.

It crosses at one go what the local move must walk: the long tail of a scale that may be near zero,
or the barrier of a part that chooses its well by itself.
"""

from collections.abc import Callable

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


def across_copies(
    ensemble: Ensemble,
    potential: Potential,
    move: Callable[[Ensemble], tuple[Ensemble, Tensor]],
    shuffle: Callable[[Tensor], Tensor],
    fold: Callable[[Tensor], Tensor],
    cell: Region,
) -> tuple[Ensemble, Tensor]:
    """Relabel at random, make a move that keeps the whole posterior, and fold back into the cell.

    Each of the three keeps the law, so no move is refused for leaving the cell. That frees a
    particle from a thin corner of it, and lets a spare component pass the others.
    """
    start = Ensemble.at(shuffle(ensemble.positions), potential)
    moved, births = move(start)
    end = Ensemble.at(fold(moved.positions), potential)
    # Relabelling rounds, so it must leave no trace where nothing was born.
    born = (moved.positions != start.positions).any(1) & cell(end.positions)
    born &= (start.potentials + end.potentials).isfinite()
    return ensemble.replaced(born, end), births
