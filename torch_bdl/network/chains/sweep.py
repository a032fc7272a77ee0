"""One sweep of each approximate dynamics, which also tunes it.

"sghmc" and "mclmc" keep tuning after warm-up. Their draws are approximate anyway, and a chain
drifts into regions of higher curvature for as long as it runs.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Outcome
from torch_bdl.network.chains.moves.microcanonical import microcanonical_move
from torch_bdl.network.chains.moves.momentum import momentum_move
from torch_bdl.network.chains.moves.rescale import rescale_move
from torch_bdl.network.chains.moves.stochastic import stochastic_move
from torch_bdl.network.target import NetworkTarget
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.tuning import Tuning

# A sweep that raises V by this many times |V| + dim has diverged.
DIVERGENCE = 10.0
# In each sweep "mclmc" tries to rescale this many of the matrices whose prior variance is learnt.
RESCALES = 3

Moved = tuple[Ensemble, Tuning, Outcome]


def tuning_sweep(
    ensemble: Ensemble, tuning: Tuning, network: NetworkTarget, steps: int, context: Context
) -> Moved:
    """Do a sweep of an approximate dynamics, and update its step sizes and scales from it.

    The scales are about 1 / sd(∇V): one per parameter for "sghmc", and otherwise per coordinate.
    """
    move = {"sgld": _langevin, "sghmc": _momentum, "mclmc": _microcanonical}[str(tuning.dynamics)]
    ensemble, tuned, outcome = move(ensemble, tuning, network, steps, context)
    if context.settings.step_size is not None and tuning.dynamics == context.settings.dynamics:
        tuned = replace(tuned, step_sizes=tuning.step_sizes)
    return ensemble, tuned, outcome


def _langevin(
    ensemble: Ensemble, tuning: Tuning, network: NetworkTarget, steps: int, context: Context
) -> Moved:
    scales = tuning.scales
    assert scales is not None
    floor = network.prior.precisions(ensemble.positions, by_block=False)
    # One minibatch is noisy, so the scales follow a running mean over about one sweep.
    for _ in range(steps // 2):
        ensemble, outcome = stochastic_move(
            ensemble,
            context.space.estimates(0, context.generator),
            scales,
            tuning.time_step,
            2,
            context.generator,
        )
        scales = scales.pow(-2).lerp(ensemble.gradients.square() + floor, 2 / steps).rsqrt()
    return ensemble, replace(tuning, scales=scales), outcome


def _momentum(
    ensemble: Ensemble, tuning: Tuning, network: NetworkTarget, steps: int, context: Context
) -> Moved:
    scales = tuning.scales
    assert scales is not None
    moved, squares = momentum_move(
        ensemble,
        context.space.estimates(steps, context.generator),
        network.block_sizes,
        scales.pow(-2),
        network.prior.precisions(ensemble.positions, by_block=True),
        tuning.step_sizes,
        network.temperature,
        steps,
        context.generator,
    )
    return unless_diverged(ensemble, moved, squares, tuning)


def unless_diverged(ensemble: Ensemble, moved: Ensemble, squares: Tensor, tuning: Tuning) -> Moved:
    """Undo each chain that diverged, and halve its step. The others take scales 1 / √`squares`."""
    scales, step_sizes = tuning.scales, tuning.step_sizes
    assert scales is not None
    before = ensemble.potentials
    stable = moved.potentials - before < DIVERGENCE * (before.abs() + ensemble.dim)
    outcome = Outcome(stable.to(before.dtype), torch.zeros_like(stable), ~stable, step_sizes)
    scales = squares.clamp(min=1e-20).rsqrt().where(stable.unsqueeze(1), scales)
    tuning = replace(tuning, step_sizes=step_sizes.where(stable, step_sizes / 2), scales=scales)
    return ensemble.replaced(stable, moved), tuning, outcome


def _microcanonical(
    ensemble: Ensemble, tuning: Tuning, network: NetworkTarget, steps: int, context: Context
) -> Moved:
    scales, step_sizes = tuning.scales, tuning.step_sizes
    assert scales is not None
    moved, course = microcanonical_move(
        ensemble, context.space.potential, scales, step_sizes, steps, context.generator
    )
    stuck = course.kept < 0.5
    outcome = Outcome(course.kept, torch.zeros_like(stuck), stuck, step_sizes)
    # The error scales as ε⁶ where V is smooth. The power 1/8 corrects most of it without
    # overshooting.
    step_sizes = step_sizes * course.errors.pow(-1 / 8).clamp(0.4, 2.0)
    squares = course.variances + network.prior.precisions(moved.positions, by_block=False)
    scales = scales.pow(-2).lerp(squares, 0.3).rsqrt()
    if blocks := network.prior.learnt_blocks:
        for turn in range(RESCALES * context.budget.epoch, RESCALES * (context.budget.epoch + 1)):
            block, mean = blocks[turn % len(blocks)]
            moved, factors = rescale_move(
                moved, context.space.potential, block, mean, context.generator
            )
            scales[:, block] *= factors.unsqueeze(1)
    return moved, replace(tuning, step_sizes=step_sizes, scales=scales), outcome
