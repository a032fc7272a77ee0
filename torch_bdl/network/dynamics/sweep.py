"""One sweep of a network's chains.

"sghmc" and "mclmc" keep tuning after warm-up. Their draws are approximate anyway, and a chain
drifts into regions of higher curvature for as long as it runs.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import torch

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.microcanonical import microcanonical_move
from torch_bdl.moves.momentum import momentum_move
from torch_bdl.moves.outcome import Counts, Outcome
from torch_bdl.moves.rescale import rescale_move
from torch_bdl.moves.stochastic import stochastic_move
from torch_bdl.network.dynamics.cycles import adamw_sweep
from torch_bdl.run.options import NETWORK_DYNAMICS
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.sweep import Sampling, Tuning, sweep

if TYPE_CHECKING:
    from torch_bdl.network.target import NetworkTarget

# A sweep that raises V by this many times |V| + dim has diverged.
DIVERGENCE = 10.0
# Exact trajectories keep their length for this many batches of draws. Then they shorten, or 10,000
# draws would take many minutes. The schedule is fixed in advance, so every sweep stays exact.
FULL_LENGTH_BATCHES = 50
# No trajectory is cut to fewer leapfrog steps than this.
MIN_STEPS = 32
# In each sweep "mclmc" tries to rescale this many of the matrices whose prior variance is learnt.
RESCALES = 3

Swept = tuple[Ensemble, Tuning, Outcome]


def network_of(context: Context) -> "NetworkTarget":
    return cast("NetworkTarget", context.base)


def sampling_sweep(stage: Sampling, context: Context) -> tuple[Sampling, Counts] | None:
    """Do a sweep after warm-up. Return None if the sampler's usual sweep should run instead."""
    ensemble, tuning = stage.ensemble, stage.tuning
    if tuning.dynamics in NETWORK_DYNAMICS:
        ensemble, tuning, outcome = tuning_sweep(ensemble, tuning, context)
        counts = Counts(outcome)
    elif tuning.dynamics == "sgld":
        assert tuning.scales is not None
        sizes = tuning.scales, tuning.time_step, tuning.leapfrog_steps
        ensemble, outcome = stochastic_move(ensemble, context.estimate, *sizes, context.generator)
        counts = Counts(outcome)
    elif tuning.tapered_from is not None:
        shortened = replace(tuning, leapfrog_steps=tapered_steps(tuning, context.epoch))
        ensemble, counts = sweep(ensemble, shortened, context)
    else:
        return None
    return replace(stage, ensemble=ensemble, tuning=tuning), counts


def tapered_steps(tuning: Tuning, epoch: int) -> int:
    """Return the number of leapfrog steps in sweep number `epoch`."""
    assert tuning.tapered_from is not None
    share = FULL_LENGTH_BATCHES * tuning.thinning / max(1, epoch - tuning.tapered_from)
    return min(tuning.leapfrog_steps, max(MIN_STEPS, int(tuning.leapfrog_steps * share)))


def tuning_sweep(ensemble: Ensemble, tuning: Tuning, context: Context) -> Swept:
    """Do a sweep of an approximate dynamics, and update its step sizes and scales from it.

    The scales are about 1 / sd(∇V): one per parameter for "sghmc", and otherwise per coordinate.
    """
    move = {"sgld": _langevin, "sghmc": _momentum, "mclmc": _microcanonical}[str(tuning.dynamics)]
    ensemble, tuned, outcome = move(ensemble, tuning, context)
    if context.settings.step_size is not None and tuning.dynamics == context.settings.dynamics:
        tuned = replace(tuned, step_sizes=tuning.step_sizes)
    return ensemble, tuned, outcome


def _langevin(ensemble: Ensemble, tuning: Tuning, context: Context) -> Swept:
    scales, steps = tuning.scales, tuning.leapfrog_steps
    assert scales is not None
    floor = network_of(context).precisions(ensemble.positions, by_block=False)
    # One minibatch is noisy, so the scales follow a running mean over about one sweep.
    for _ in range(steps // 2):
        ensemble, outcome = stochastic_move(
            ensemble, context.estimate, scales, tuning.time_step, 2, context.generator
        )
        scales = scales.pow(-2).lerp(ensemble.gradients.square() + floor, 2 / steps).rsqrt()
    return ensemble, replace(tuning, scales=scales), outcome


def _momentum(ensemble: Ensemble, tuning: Tuning, context: Context) -> Swept:
    network, scales, step_sizes = network_of(context), tuning.scales, tuning.step_sizes
    assert scales is not None
    estimate = context.estimates(network.sweep_steps)
    if network.job.chain_settings:
        moved, squares = adamw_sweep(
            ensemble, estimate, scales, step_sizes, network, context.generator
        )
    else:
        moved, squares = momentum_move(
            ensemble,
            estimate,
            network.block_sizes,
            scales.pow(-2),
            network.precisions(ensemble.positions, by_block=True),
            step_sizes,
            network.temperature,
            network.sweep_steps,
            context.generator,
        )
    before = ensemble.potentials
    stable = moved.potentials - before < DIVERGENCE * (before.abs() + ensemble.dim)
    outcome = Outcome(stable.to(before.dtype), torch.zeros_like(stable), ~stable, step_sizes)
    scales = squares.clamp(min=1e-20).rsqrt().where(stable.unsqueeze(1), scales)
    tuning = replace(tuning, step_sizes=step_sizes.where(stable, step_sizes / 2), scales=scales)
    return ensemble.replaced(stable, moved), tuning, outcome


def _microcanonical(ensemble: Ensemble, tuning: Tuning, context: Context) -> Swept:
    network, scales, step_sizes = network_of(context), tuning.scales, tuning.step_sizes
    assert scales is not None
    moved, course = microcanonical_move(
        ensemble, context.potential, scales, step_sizes, network.sweep_steps, context.generator
    )
    stuck = course.kept < 0.5
    outcome = Outcome(course.kept, torch.zeros_like(stuck), stuck, step_sizes)
    # The error scales as ε⁶ where V is smooth. The power 1/8 corrects most of it without
    # overshooting.
    step_sizes = step_sizes * course.errors.pow(-1 / 8).clamp(0.4, 2.0)
    squares = course.variances + network.precisions(moved.positions, by_block=False)
    scales = scales.pow(-2).lerp(squares, 0.3).rsqrt()
    blocks = network.learnt_blocks
    for turn in range(RESCALES * context.epoch, RESCALES * (context.epoch + 1)) if blocks else ():
        block, centre = blocks[turn % len(blocks)]
        moved, factors = rescale_move(moved, context.potential, block, centre, context.generator)
        scales[:, block] *= factors.unsqueeze(1)
    return moved, replace(tuning, step_sizes=step_sizes, scales=scales), outcome
