"""A sweep of the dynamics that are made for networks, and the tuning that follows each one.

Their draws are approximate anyway, and a network's chain drifts into stiffer places for as long
as it runs. So unlike the exact moves they go on tuning after warm-up.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.microcanonical import microcanonical_move
from torch_bdl.moves.momentum import momentum_move
from torch_bdl.moves.outcome import Outcome
from torch_bdl.sampler.stage import Context, Network

NETWORK_DYNAMICS = ("mclmc", "sghmc")
# A sweep that raises V by this many times |V| + dim has blown up.
RUNAWAY = 10.0


class Swept(NamedTuple):
    ensemble: Ensemble
    outcome: Outcome
    step_sizes: Tensor  # (particles,), for the next sweep
    scales: Tensor  # likewise var(∇V)^-½: by coordinate for "mclmc", by block for "sghmc"


def network_sweep(
    dynamics: str, ensemble: Ensemble, step_sizes: Tensor, scales: Tensor, context: Context
) -> Swept:
    sweep = _microcanonical if dynamics == "mclmc" else _momentum
    swept = sweep(ensemble, step_sizes, scales, cast(Network, context.target), context)
    fixed = context.settings.step_size is not None and dynamics == context.settings.dynamics
    return swept._replace(step_sizes=step_sizes) if fixed else swept


def _microcanonical(
    ensemble: Ensemble, step_sizes: Tensor, scales: Tensor, network: Network, context: Context
) -> Swept:
    moved, course = microcanonical_move(
        ensemble, context.potential, scales, step_sizes, network.sweep_steps, context.generator
    )
    stuck = course.kept < 0.5
    outcome = Outcome(course.kept, torch.zeros_like(stuck), stuck, step_sizes)
    # The error goes as ε⁶ where V is smooth, so this corrects most of it and does not overshoot.
    step_sizes = step_sizes * course.errors.pow(-1 / 8).clamp(0.4, 2.0)
    squares = course.variances + network.precisions(moved.positions, by_block=False)
    return Swept(moved, outcome, step_sizes, scales.pow(-2).lerp(squares, 0.3).rsqrt())


def _momentum(
    ensemble: Ensemble, step_sizes: Tensor, scales: Tensor, network: Network, context: Context
) -> Swept:
    moved, squares = momentum_move(
        ensemble,
        context.estimates(network.sweep_steps),
        network.block_sizes,
        scales.pow(-2),
        network.precisions(ensemble.positions, by_block=True),
        step_sizes,
        network.temperature,
        network.sweep_steps,
        context.generator,
    )
    before = ensemble.potentials
    sound = moved.potentials - before < RUNAWAY * (before.abs() + ensemble.dim)
    outcome = Outcome(sound.to(before.dtype), torch.zeros_like(sound), ~sound, step_sizes)
    return Swept(
        ensemble.replaced(sound, moved),
        outcome,
        step_sizes.where(sound, step_sizes / 2),
        squares.clamp(min=1e-20).rsqrt().where(sound.unsqueeze(1), scales),
    )
