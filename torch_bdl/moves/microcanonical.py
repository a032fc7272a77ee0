"""Unadjusted microcanonical Langevin dynamics (Robnik, De Luca, Silverstein and Seljak, 2023).

A ReLU's kinks give every step an energy error that a Metropolis test would refuse, and that does
the draws little harm. So there is no test, and the step is set by the size of that error.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like
from torch_bdl.moves.cooling import cooled
from torch_bdl.moves.isokinetic import Isokinetic

# The aim for E ΔE² / dim in one step. Ten times as much predicts no better, and blows up oftener.
ENERGY_ERROR = 0.01
# A step whose error is this many times the aim has blown up, and is taken back.
UNSTABLE_ERROR = 30.0
# Noise is dear to draw, so it comes once in this many steps.
STRIDE = 5
COOLING = 0.2


class Course(NamedTuple):
    """What a sweep shows of its own settings."""

    errors: Tensor  # (particles,), E ΔE² / dim of the full steps, over `ENERGY_ERROR`
    kept: Tensor  # (particles,), the share of the steps that were not taken back
    variances: Tensor  # (particles, dim), of ∇V: a steady pull says nothing of the curvature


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
    slope, errors, looks = scales * ensemble.gradients, [], -(-steps // STRIDE)
    means, squares = torch.zeros_like(scales), torch.zeros_like(scales)
    for step in range(steps):
        if step % STRIDE == 0:
            momentum.turn(normal_like(scales, generator).mul_(turn))
            means.add_(ensemble.gradients, alpha=1 / looks)
            squares.addcmul_(ensemble.gradients, ensemble.gradients, value=1 / looks)
        half, before = step_sizes.unsqueeze(1) * (cooled(step, steps, COOLING) / 2), momentum.values
        momentum.kick(slope, half)
        moved = torch.addcmul(ensemble.positions, scales * half, momentum.values, value=2)
        proposal = Ensemble.at(moved, potential)
        momentum.kick(scales * proposal.gradients, half)
        errors.append((proposal.potentials - ensemble.potentials).add_(momentum.work()).abs_())
        momentum.logs.zero_()
        sound = errors[-1] < UNSTABLE_ERROR * aim
        ensemble = ensemble.replaced(sound, proposal)
        momentum.values = momentum.values.where(sound.unsqueeze(1), -before)
        slope = scales * ensemble.gradients
    relative = (torch.stack(errors) / aim).nan_to_num(UNSTABLE_ERROR).clamp(max=UNSTABLE_ERROR)
    full = relative[: math.ceil((1 - COOLING) * steps)]
    kept = (relative < UNSTABLE_ERROR).to(relative.dtype).mean(0)
    return ensemble, Course(full.square().mean(0), kept, (squares - means**2).clamp(min=0))
