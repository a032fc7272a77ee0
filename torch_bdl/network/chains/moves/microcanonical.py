"""Unadjusted microcanonical Langevin dynamics (Robnik, De Luca, Silverstein and Seljak, 2023).

A ReLU is not smooth, so every step has an energy error. A Metropolis test would reject it, although
it hardly biases the draws. So there is no test, and the step size is tuned by that error.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like
from torch_bdl.moves.isokinetic import Isokinetic
from torch_bdl.network.chains.moves.cooling import cooled

# The target for E[ΔE²] / dim, where ΔE is the energy error of one step. A target ten times larger
# gives no better predictions, and more divergences.
ENERGY_ERROR = 0.01
# A step whose energy error is this many times the target has diverged, and is undone.
UNSTABLE_ERROR = 30.0
# Random numbers are expensive, so noise is added only once in this many steps.
STRIDE = 5
# The step size decays over this final fraction of a sweep.
COOLING = 0.2


class Course(NamedTuple):
    """Statistics of one sweep, for tuning the step size and the scales."""

    errors: Tensor  # (particles,), E[ΔE²] / dim at the full step size, divided by `ENERGY_ERROR`
    kept: Tensor  # (particles,), the fraction of the steps that were not undone
    variances: Tensor  # (particles, dim), of ∇V. Its mean says nothing about the curvature.


def microcanonical_move(
    ensemble: Ensemble,
    potential: Potential,
    scales: Tensor,
    step_sizes: Tensor,
    steps: int,
    generator: torch.Generator,
) -> tuple[Ensemble, Course]:
    """Leapfrog ẋ = S p at constant |p|, while noise turns p by about a radian in the whole sweep.

    On a Gaussian, at the step that meets `ENERGY_ERROR`, the variance is within 5% of the truth.

    Args:
        scales: The diagonal of S, shape (particles, dim).
        step_sizes: Shape (particles,).
    """
    momentum = Isokinetic(normal_like(ensemble.positions, generator))
    aim, turn = math.sqrt(ENERGY_ERROR * ensemble.dim), math.sqrt(math.expm1(2 * STRIDE / steps))
    slope, errors, refreshes = scales * ensemble.gradients, [], math.ceil(steps / STRIDE)
    means, squares = torch.zeros_like(scales), torch.zeros_like(scales)
    for step in range(steps):
        if step % STRIDE == 0:
            momentum.turn(normal_like(scales, generator).mul_(turn))
            means.add_(ensemble.gradients, alpha=1 / refreshes)
            squares.addcmul_(ensemble.gradients, ensemble.gradients, value=1 / refreshes)
        half, before = step_sizes.unsqueeze(1) * (cooled(step, steps, COOLING) / 2), momentum.values
        momentum.kick(slope, half)
        moved = torch.addcmul(ensemble.positions, scales * half, momentum.values, value=2)
        proposal = Ensemble.at(moved, potential)
        momentum.kick(scales * proposal.gradients, half)
        errors.append((proposal.potentials - ensemble.potentials).add_(momentum.work()).abs_())
        momentum.logs.zero_()
        stable = errors[-1] < UNSTABLE_ERROR * aim
        ensemble = ensemble.replaced(stable, proposal)
        momentum.values = momentum.values.where(stable.unsqueeze(1), -before)
        slope = scales * ensemble.gradients
    relative = (torch.stack(errors) / aim).nan_to_num(UNSTABLE_ERROR).clamp(max=UNSTABLE_ERROR)
    full = relative[: math.ceil((1 - COOLING) * steps)]
    kept = (relative < UNSTABLE_ERROR).to(relative.dtype).mean(0)
    return ensemble, Course(full.square().mean(0), kept, (squares - means**2).clamp(min=0))
