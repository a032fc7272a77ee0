"""Run each start into the typical set of a mode, with its own step size and metric.

Explorers have no birth-death: a narrow mode seems to have little mass until they have reached it.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble, uniform_like
from torch_bdl.core.metric import DiagonalMetric
from torch_bdl.moves.kinetic import kinetic_move
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.long_stage import Sweeps, Swept
from torch_bdl.sampler.space import Space
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import Starts, spread_of


def sweeps_needed(starts: Starts, explore: bool) -> int:
    """Return the explorers' sweeps. Fewer do if they are in modes, or are to look for none."""
    wanted = WARMUP.explore_sweeps // (2 if starts.in_modes == starts.ensemble.size else 1)
    return wanted if explore else wanted // 2


def explored(
    starts: Starts, length: int, space: Space, generator: torch.Generator
) -> Sweeps[Starts]:
    """Run the explorers for `length` sweeps, and return their end points.

    Half of those that are not yet in a mode are tempered. They follow (1 − λ) V_ref + λ V, where λ
    rises to 1 and V_ref is a wide Gaussian. That takes them over small traps, and to modes that the
    prior does not cover.

    For as long, all of them are allowed some energy error. Far from the typical set that error has
    one sign in every coordinate, so the exact test would force tiny steps.
    """
    ensemble, scales = starts.ensemble, starts.scales
    rows = torch.arange(ensemble.size, device=scales.device)
    # At the first λ, the differences in V across the starts are about those within one mode.
    excess = ensemble.potentials.median() - ensemble.potentials.min()
    power = (ensemble.dim / (2 * excess)).clamp(1e-10, 0.1)
    powers = torch.where((rows >= starts.in_modes) & (rows % 2 == 1), power, 1.0)
    widths = WARMUP.widest_reference ** uniform_like(powers, generator).pow(3)
    reference = ensemble.positions.median(0).values, widths.outer(spread_of(ensemble.positions))
    step_sizes = torch.full_like(powers, 0.5)

    for sweep in range(length):
        left = 1 - (sweep + 1) / (WARMUP.tempered_share * length)
        temper = partial(_tempered, powers**left, *reference) if left > 0 else lambda e: e
        moved, outcome = kinetic_move(
            ensemble,
            space.potential,
            DiagonalMetric(scales),
            step_sizes,
            WARMUP.explorer_steps,
            space.boundaries,
            generator,
            temper=temper,
            log_ratio=partial(_constant, max(left, 0) * ensemble.dim * WARMUP.explorer_slack),
        )
        ensemble, scales = moved, _adapt_scales(scales, temper(ensemble), temper(moved), space)
        surplus = outcome.acceptance - WARMUP.explorer_acceptance
        # Leapfrog is unstable for steps of 2 sd or more, so cap the step and let the metric grow.
        step_sizes = (step_sizes * (WARMUP.step_rate * surplus).exp()).clamp(max=1.5)
        checked = _outside_spikes(ensemble) if sweep == length - 1 else None
        yield Swept("explore", ensemble, space.frame, Counts(outcome), checked=checked)
    return replace(starts, ensemble=ensemble, scales=scales)


def _constant(value: float, positions: Tensor) -> Tensor:
    return positions.new_full((len(positions),), value)


def _outside_spikes(ensemble: Ensemble) -> Ensemble:
    """Drop the explorers of lowest V. If any are in a spike, they are among those."""
    return ensemble.take(ensemble.potentials.argsort()[int(WARMUP.rare_share * ensemble.size) :])


def _tempered(powers: Tensor, centre: Tensor, widths: Tensor, points: Ensemble) -> Ensemble:
    offsets = points.positions - centre
    pull = offsets / widths.square() * (1 - powers).unsqueeze(1)
    return Ensemble(
        points.positions,
        powers * points.potentials + (pull * offsets).sum(1) / 2,
        torch.addcmul(pull, powers.unsqueeze(1), points.gradients),
    )


def _adapt_scales(scales: Tensor, before: Ensemble, after: Ensemble, space: Space) -> Tensor:
    """Move each variance towards Δx / Δ∇V, which is exact for a Gaussian with no correlation."""
    shift = displacement(after.positions - before.positions, space.period)
    secant = (shift / (after.gradients - before.gradients)).abs()
    change = (secant / scales.square()).log().nan_to_num(0.0).clamp(-3, 3)
    scales = scales * (change * WARMUP.metric_rate / 2).exp()
    if (walls := space.boundaries) is None:
        return scales
    return scales.minimum((walls.upper - walls.lower) / 3)  # V may be flat between walls.
