"""AdamW (Loshchilov and Hutter, 2019) with a cyclical learning rate (Zhang et al., 2020).

This does not sample a known distribution. Minibatch noise moves a chain around its mode, and each
cycle ends at a different point that fits the data. Only held-out data can show how good these are.
"""

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like

# 1 − β₁ and 1 − β₂, in Adam's notation.
MEAN_RATE, SQUARES_RATE = 0.1, 0.01
# The learning rate falls linearly to zero over this final fraction of a cycle.
COOLING = 0.5


def adamw_cycle(
    ensemble: Ensemble,
    estimate: Potential,
    squares: Tensor,
    learning_rates: Tensor,
    decays: Tensor,
    centre: Tensor | float,
    weight_noise: Tensor,
    steps: int,
    generator: torch.Generator,
) -> tuple[Ensemble, Tensor]:
    """Run one learning-rate cycle. Return the new ensemble and the updated `squares`.

    Args:
        estimate: The loss and its gradient, on a new minibatch at each call.
        squares: The running mean of the squared gradient, of shape (particles, dim).
        learning_rates: Shape (particles, dim).
        decays: Weight decay: the fraction of its distance from `centre` that a weight loses in one
            step, of shape (particles, 1).
        weight_noise: The sd of the noise added to the weights before each gradient, of shape
            (particles, dim). It leads the chains to wide minima.
    """
    offsets, squares = ensemble.positions - centre, squares.clone()
    mean, tiny = torch.zeros_like(offsets), torch.finfo(offsets.dtype).tiny ** 0.5
    for step in range(steps):
        noise = normal_like(offsets[:1], generator)
        potentials, gradients = estimate(torch.addcmul(offsets + centre, weight_noise, noise))
        mean.lerp_(gradients, MEAN_RATE)
        squares.mul_(1 - SQUARES_RATE).addcmul_(gradients, gradients, value=SQUARES_RATE)
        factor = min(1.0, (1 - step / steps) / COOLING)
        offsets.mul_(1 - factor * decays)
        offsets.addcdiv_(mean * learning_rates, squares.add_(tiny).sqrt(), value=-factor)
    return Ensemble(offsets + centre, potentials, gradients), squares
