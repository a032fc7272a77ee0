"""The unadjusted Langevin algorithm (ULA), plain or tamed: the paper's local move."""

import math

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential, normal_like

# The noise of a stable step raises V by at most a few units a dimension, so a rise of
# RUNAWAY_RISE + RUNAWAY_RISE_PER_DIM * dim can only be the drift overshooting.
RUNAWAY_RISE = 1000.0
RUNAWAY_RISE_PER_DIM = 10.0


def langevin_drift(gradients: Tensor, step_size: float, tamed: bool) -> Tensor:
    """Return -Δt ∇V, or if tamed -Δt ∇V / (1 + Δt |∇V|), which is never longer than 1.

    Args:
        gradients: ∇V at each particle, shape (particles, dim).
        step_size: Δt.
        tamed: Whether to use the scheme of Hutzenthaler, Jentzen and Kloeden (2012).
    """
    step = step_size * gradients
    if not tamed:
        return -step
    # Dividing through by the largest entry keeps the norm from overflowing.
    size = step.abs().amax(dim=1, keepdim=True).clamp(min=1)
    step = step / size
    return -step / (1 / size + step.norm(dim=1, keepdim=True))


def unadjusted_move(
    ensemble: Ensemble,
    potential: Potential,
    step_size: float,
    tamed: bool,
    boundaries: Boundaries | None,
    generator: torch.Generator,
) -> tuple[Ensemble, Tensor]:
    """Move each particle to x - Δt ∇V(x) + √(2Δt) ξ, reflected and wrapped at the boundaries.

    Returns:
        The ensemble, and which particles failed, shape (particles,). A particle fails, and stays
        where it was, if V is not finite where it would have landed.
    """
    drift = langevin_drift(ensemble.gradients, step_size, tamed)
    noise = math.sqrt(2 * step_size) * normal_like(ensemble.positions, generator)
    positions = ensemble.positions + drift + noise
    if boundaries is not None:
        positions = boundaries.fold(positions)
    proposal = Ensemble.at(positions, potential)
    landed = proposal.potentials.isfinite()
    return ensemble.replaced(landed, proposal), landed.logical_not()


def check_stable(before: Ensemble, after: Ensemble, failed: Tensor, step_size: float) -> None:
    """Raise if a step of plain ULA has begun to blow up.

    Call it after each untamed `unadjusted_move`, before birth-death can remove the evidence. It
    reads one flag back from the device. A tamed step cannot blow up and needs no check.

    A particle has diverged if V rose sharply, which shows long before any overflow. It has also
    diverged if its move failed with a drift so large that it would fail with any noise. A particle
    that only stepped into a region where V is not finite raises no error; the caller counts those.

    Args:
        before: The ensemble given to the move.
        after: The ensemble that it returned.
        failed: The failures that it returned, shape (particles,).
        step_size: Δt.
    """
    predicted_decrease = step_size * before.gradients.square().sum(dim=1)
    excess = torch.where(failed, predicted_decrease, after.potentials - before.potentials)
    runaway = excess > RUNAWAY_RISE + RUNAWAY_RISE_PER_DIM * before.dim
    if runaway.any():
        raise RuntimeError(
            f"ULA blew up: with step_size={step_size:g}, {int(runaway.sum())} of {before.size} "
            "particles overshot to where the potential is far higher or not finite. "
            'Use dynamics="tamed_ula", or a smaller step_size.'
        )
