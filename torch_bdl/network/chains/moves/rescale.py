"""A Metropolis move that stretches a block of coordinates about a centre.

If a block's prior variance is inferred, the block's norm is what mixes most slowly: in d
dimensions, each small step changes the norm by only a fraction 1 / d.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like, uniform_like

# The sd of log c is drawn between exp(-LOG_RANGE) and 1. The best size depends on the data, and
# trying a range of sizes avoids tuning.
LOG_RANGE = 3.0


def rescale_move(
    ensemble: Ensemble,
    potential: Potential,
    block: slice,
    centre: Tensor | float,
    generator: torch.Generator,
) -> tuple[Ensemble, Tensor]:
    """Propose w ← centre + c (w − centre), and accept with probability min(1, cᵈ exp(−ΔV)).

    Returns:
        The particles, and each one's factor c, of shape (particles,). It is 1 after a rejection.
    """
    like = ensemble.potentials
    logs = normal_like(like, generator) * torch.exp(-LOG_RANGE * uniform_like(like, generator))
    positions = ensemble.positions.clone()
    values = positions[:, block].sub_(centre).mul_(logs.exp().unsqueeze(1)).add_(centre)
    proposal = Ensemble.at(positions, potential)
    log_ratio = ensemble.potentials - proposal.potentials + values.shape[1] * logs
    accepted = uniform_like(like, generator).log() < log_ratio
    return ensemble.replaced(accepted, proposal), logs.where(accepted, 0).exp()
