"""Warm-up's optimiser."""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.numbers import WARMUP


def descended(
    start: Ensemble, scales: Tensor, space: Space, steps: int = WARMUP.descent_steps
) -> Ensemble:
    """Return the lowest point on each descent by Rprop (Riedmiller and Braun, 1993).

    It needs no metric. Each coordinate's step grows while ∇V keeps its sign, and halves otherwise.

    Args:
        scales: the first steps, shape (points, dim).
    """
    best = now = start
    sizes, last = scales.clone(), torch.zeros_like(scales)
    for _ in range(steps):
        signs = now.gradients.sign()
        turned = signs * last
        sizes *= torch.where(turned < 0, 0.5, 1 + 0.4 * turned)
        last = signs.where(turned >= 0, 0)
        trial = space.at(torch.addcmul(now.positions, sizes, last, value=-1))
        landed = trial.potentials.isfinite()
        now, sizes = now.replaced(landed, trial), sizes.where(landed.unsqueeze(1), sizes / 4)
        best = best.replaced(now.potentials < best.potentials, now)
    return best
