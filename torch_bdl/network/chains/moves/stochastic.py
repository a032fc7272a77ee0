"""Stochastic-gradient Langevin dynamics (Welling and Teh, 2011), with a diagonal metric."""

import math

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like
from torch_bdl.moves.outcome import Outcome

# Entries of the whitened gradient are about 1, and are clipped at this. A larger one comes from an
# outlier in the data, or from a weight that became active after its scale was adapted. It would
# throw the particle far from the mode.
CLIP = 10.0


def stochastic_move(
    ensemble: Ensemble,
    estimate: Potential,
    scales: Tensor,
    step_size: float,
    steps: int,
    generator: torch.Generator,
) -> tuple[Ensemble, Outcome]:
    """Repeat x ← x − Δt S² ĝ(x) + √(2Δt) S ξ, with S = diag(scales) and no Metropolis test.

    With S⁻² = E ĝ², which counts the minibatch's noise, that noise and the finite step together
    raise the temperature by about Δt / 2, averaged over directions.

    Args:
        estimate: Unbiased for V and ∇V, with fresh noise at each call.
        scales: Shape (particles, dim).
        step_size: Δt.
    """
    failed = torch.zeros_like(ensemble.potentials, dtype=torch.bool)
    for _ in range(steps):
        force = (scales * ensemble.gradients).clamp_(-CLIP, CLIP)
        step = normal_like(force, generator).mul_(math.sqrt(2 * step_size))
        step.sub_(force, alpha=step_size)
        proposal = Ensemble.at(torch.addcmul(ensemble.positions, scales, step), estimate)
        landed = proposal.potentials.isfinite()
        ensemble, failed = ensemble.replaced(landed, proposal), failed | ~landed
    sizes = torch.full_like(ensemble.potentials, step_size)
    return ensemble, Outcome((~failed).to(sizes.dtype), failed, torch.zeros_like(failed), sizes)
