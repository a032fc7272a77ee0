"""Birth-death in one coordinate: the offspring keeps all the others from the particle it replaces.

It crosses at one go what the local move must walk: the long tail of a scale that may be near zero,
or the barrier of a coordinate that chooses its well by itself.
"""

import torch

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential, uniform_like
from torch_bdl.core.marginals import Marginals
from torch_bdl.moves import birth_death
from torch_bdl.moves.outcome import Turnover


def coordinate_move(
    ensemble: Ensemble,
    potential: Potential,
    marginals: Marginals,
    which: torch.Tensor,
    boundaries: Boundaries | None,
    generator: torch.Generator,
) -> tuple[Ensemble, Turnover]:
    """With β = log qᵢ(xᵢ) + V, redraw xᵢ from qᵢ and accept with min(1, exp(β(x) − β(y))).

    Args:
        which: (particles,), the index into `marginals` of each one's i. It must not depend on x.
    """
    columns = marginals.columns.index_select(0, which).unsqueeze(1)
    old, new = ensemble.positions.gather(1, columns).squeeze(1), marginals.draw(which, generator)
    offspring = Ensemble.at(ensemble.positions.scatter(1, columns, new.unsqueeze(1)), potential)
    beta_old = marginals.log_density(old, which) + ensemble.potentials
    beta_new = marginals.log_density(new, which) + offspring.potentials
    born = uniform_like(old, generator).log() < birth_death.log_acceptance(beta_old, beta_new)
    if boundaries is not None:
        # On a circle only the image within the interval counts.
        within = (offspring.positions >= boundaries.lower) & (
            offspring.positions <= boundaries.upper
        )
        born &= within.all(1) & boundaries.contains(offspring.positions)
    return ensemble.replaced(born, offspring), Turnover(born.sum())
