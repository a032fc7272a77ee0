"""Exact birth-death, as a Metropolis-Hastings move.

The ensemble is split in two halves. A kernel density q of one half (the parents) proposes a
replacement (an offspring) for each particle of the other half. Then the halves change roles.

Given the parents, this is an independence sampler for each particle. So the particles' joint
target, a product of posteriors, is invariant for any number of particles and any bandwidth.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential, Region, uniform_like
from torch_bdl.moves.offspring import MAX_CENTRES, OffspringLaw
from torch_bdl.moves.outcome import Turnover


def birth_death_move(
    ensemble: Ensemble,
    potential: Potential,
    law_of: Callable[[Tensor], OffspringLaw],
    boundaries: Boundaries | None,
    generator: torch.Generator,
    region: Region | None = None,
) -> tuple[Ensemble, Turnover]:
    """With β = log q + V, replace x by an offspring y with probability min(1, exp(β(x) − β(y))).

    Args:
        law_of: builds the proposal q from the parents' positions, shape (centres, dim).
        region: offspring outside it are rejected.
    """
    middle = ensemble.size // 2
    parts = [ensemble.take(slice(middle)), ensemble.take(slice(middle, None))]
    law = law_of(_centres(parts[1].positions, generator))
    if not law.uses_parents:  # All particles can then have their turn at once, which is quicker.
        parts = [ensemble]
    births, faults, log_weights = [], [], []
    for own, old in enumerate(parts):
        if own:
            law = law_of(_centres(parts[0].positions, generator))
        positions, valid = law.draw(old.size, generator)
        if boundaries is not None:
            positions = boundaries.wrap(positions)
            valid = valid & boundaries.contains(positions)
        if region is not None:
            valid = valid & region(positions)
        offspring = Ensemble.at(positions, potential)

        log_q_old, log_q_new = law.log_density(torch.cat([old.positions, positions])).chunk(2)
        beta_old = log_q_old + old.potentials
        beta_new = log_q_new + offspring.potentials
        beta_new = torch.where(valid & beta_new.isfinite(), beta_new, torch.inf)
        born = uniform_like(beta_old, generator).log() < log_acceptance(beta_old, beta_new)

        parts[own] = old.replaced(born, offspring)
        births.append(born)
        faults.append(valid & offspring.potentials.isinf())
        log_weights.append(-torch.stack([beta_new, beta_old]))
    turnover = Turnover(
        torch.cat(births).sum(), torch.cat(faults).sum(), torch.cat(log_weights, 1).unsqueeze(0)
    )
    return Ensemble.join(parts), turnover


def log_acceptance(beta_old: Tensor, beta_new: Tensor) -> Tensor:
    return beta_old - beta_new


def _centres(parents: Tensor, generator: torch.Generator) -> Tensor:
    if len(parents) <= MAX_CENTRES:
        return parents
    rows = torch.randint(len(parents), (MAX_CENTRES,), device=parents.device, generator=generator)
    return parents.index_select(0, rows)
