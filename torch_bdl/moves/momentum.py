"""Stochastic-gradient Hamiltonian dynamics (Chen, Fox and Guestrin, 2014), preconditioned."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, normal_like
from torch_bdl.moves.cooling import cooled

# γ, as in Adam.
FRICTION = 0.1
# Noise is dear to draw, so it comes once in this many steps, and the rates change as often.
STRIDE = 5
# The weight of each new look at the gradient's noise: a memory of 100 steps.
FORGETTING = 0.05
# In root mean squares of its block. A larger entry of the gradient comes from a freak row.
CLIP = 5.0
# No step changes a block by more than this share of its own size. An untrained network's gradient
# is too small to show how long a step it will bear.
REACH = 0.04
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

    In a block whose gradient varies by σ, D = h / (T σ σ̄ + precision), where σ̄ is the same over all
    blocks. That is Adam's scaling, at the learning rate h / σ̄, at which the minibatches' noise
    raises the temperature T by at most h / 2 on average. Cooling takes most of that away again.

    Args:
        estimate: Unbiased for V and ∇V, with fresh noise at each call.
        sizes: Of the blocks of coordinates that share one rate, such as a layer's weights.
        squares: σ², shape (particles, blocks).
        precisions: Of the prior, likewise.
        step_sizes: h, shape (particles,).
        temperature: What V has been divided by.
    """
    velocities, shares = torch.zeros_like(ensemble.positions), squares.new_tensor(sizes)
    shares = (shares / shares.sum()).unsqueeze(1)
    # A block of a few numbers must be able to pass through zero.
    earlier, least = ensemble.gradients, 1 / (precisions + squares.new_tensor(sizes))
    for step in range(steps):
        if step % STRIDE == 0:
            if step:  # A steady pull is no noise, and no reason for shorter steps.
                change = mean_squares(ensemble.gradients - earlier, sizes) / 2
                squares, earlier = squares.lerp(change, FORGETTING), ensemble.gradients
            stiffness = temperature * squares.sqrt() * (squares @ shares).sqrt() + precisions
            forces = (mean_squares(earlier, sizes).maximum(squares) + precisions).sqrt()
            extents = (mean_squares(ensemble.positions, sizes) + least).sqrt()
            rates = (step_sizes.unsqueeze(1) / stiffness).minimum(REACH * extents / forces)
            rates, limits = rates * cooled(step, steps, COOLING), CLIP * forces
            whiten, push = spread(1 / limits, sizes), spread(rates * limits, sizes)
            noise = normal_like(velocities, generator), spread(rates.sqrt(), sizes)
            velocities.addcmul_(*noise, value=FRICTION * math.sqrt(2 * STRIDE))
        force = (ensemble.gradients * whiten).clamp_(-1, 1)
        velocities.mul_(1 - FRICTION).addcmul_(push, force, value=-FRICTION)
        ensemble = Ensemble.at(ensemble.positions + velocities, estimate)
    return ensemble, squares


def mean_squares(values: Tensor, sizes: Sequence[int]) -> Tensor:
    """Average the squares of values (particles, dim) in each block, to (particles, blocks)."""
    norms = [torch.linalg.vector_norm(block, dim=1) for block in values.split(list(sizes), 1)]
    return torch.stack(norms, 1).square() / values.new_tensor(sizes)


def spread(values: Tensor, sizes: Sequence[int]) -> Tensor:
    """Give each coordinate its block's value: from (particles, blocks) to (particles, dim)."""
    columns = zip(values.split(1, 1), sizes, strict=True)
    return torch.cat([column.expand(-1, size) for column, size in columns], 1)
