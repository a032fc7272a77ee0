"""A Metropolis move that stretches a block of coordinates about a centre.

Where a block's prior variance is inferred, the block's length is its slowest direction: small
steps in d dimensions change the length by only 1 / d of itself at a time.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like, uniform_like

# The sd of the log factor is drawn between exp(-LOG_RANGE) and 1. The data decide how long a
# stretch is accepted, and a range of sizes needs no tuning.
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
