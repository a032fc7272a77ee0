"""Stochastic-gradient Hamiltonian dynamics (Chen, Fox and Guestrin, 2014), preconditioned."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like
from torch_bdl.network.blocks import mean_squares, spread
from torch_bdl.network.chains.moves.cooling import cooled

# The friction γ. It equals Adam's usual 1 − β₁.
FRICTION = 0.1
# Random numbers are expensive, so noise is added, and the rates updated, once in this many steps.
STRIDE = 5
# The weight of each update in the moving average of the gradient's variance: about 100 steps.
VARIANCE_RATE = 0.05
# Gradient entries are clipped at this many times their block's root mean square. Larger ones come
# from outliers in the data.
CLIP = 5.0
# No step changes a block by more than this fraction of its size. An untrained network's gradient is
# so small that it would suggest an unstable step.
MAX_RELATIVE_STEP = 0.04
# The step size decays over this final fraction of a sweep.
COOLING = 0.5


def momentum_move(
    ensemble: Ensemble,
    estimate: Potential,
    sizes: Sequence[int],
    squares: Tensor,
    precisions: Tensor,
    step_sizes: Tensor,
    temperature: float,
    steps: int,
    generator: torch.Generator,
) -> tuple[Ensemble, Tensor]:
    """Repeat u ← (1 − γ) u − γ D ĝ + γ √(2D) ξ and x ← x + u. Return the new `squares` too.

    In a block whose gradient has noise of sd σ, D = h / (T σ σ̄ + precision), where σ̄ is that sd
    over all blocks. This is Adam's scaling with learning rate h / σ̄. Minibatch noise then raises
    the temperature T by at most h / 2 on average, and the final decay of the step removes most of
    that.

    Args:
        estimate: Unbiased for V and ∇V, with fresh noise at each call.
        sizes: The size of each block of coordinates with one rate, such as a layer's weights.
        squares: σ², shape (particles, blocks).
        precisions: The prior's precisions, shape (particles, blocks).
        step_sizes: h, shape (particles,).
        temperature: T, by which V has already been divided.
    """
    velocities, shares = torch.zeros_like(ensemble.positions), squares.new_tensor(sizes)
    shares = (shares / shares.sum()).unsqueeze(1)
    # `least` is a floor on a block's squared size, so that a small block can pass through zero.
    earlier, least = ensemble.gradients, 1 / (precisions + squares.new_tensor(sizes))
    for step in range(steps):
        if step % STRIDE == 0:
            if step:  # Use differences, so that a constant gradient does not count as noise.
                change = mean_squares(ensemble.gradients - earlier, sizes) / 2
                squares, earlier = squares.lerp(change, VARIANCE_RATE), ensemble.gradients
            stiffness = temperature * squares.sqrt() * (squares @ shares).sqrt() + precisions
            forces = (mean_squares(earlier, sizes).maximum(squares) + precisions).sqrt()
            extents = (mean_squares(ensemble.positions, sizes) + least).sqrt()
            rates = (step_sizes.unsqueeze(1) / stiffness).minimum(
                MAX_RELATIVE_STEP * extents / forces
            )
            rates, limits = rates * cooled(step, steps, COOLING), CLIP * forces
            whiten, push = spread(1 / limits, sizes), spread(rates * limits, sizes)
            noise = normal_like(velocities, generator), spread(rates.sqrt(), sizes)
            velocities.addcmul_(*noise, value=FRICTION * math.sqrt(2 * STRIDE))
        force = (ensemble.gradients * whiten).clamp_(-1, 1)
        velocities.mul_(1 - FRICTION).addcmul_(push, force, value=-FRICTION)
        ensemble = Ensemble.at(ensemble.positions + velocities, estimate)
    return ensemble, squares
