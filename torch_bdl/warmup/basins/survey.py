"""The survey: move each basin's members without birth-death, to estimate its shape and mass.

It also drops the basins that turn out to be negligible or spikes.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.long_stage import Sweeps
from torch_bdl.sampler.stage import Context
from torch_bdl.warmup.basins.barriers import find_basins
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.exchange import merged
from torch_bdl.warmup.basins.groups import mean_by, refined
from torch_bdl.warmup.basins.levels import deep
from torch_bdl.warmup.basins.spikes import find_spikes, usual_range
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import Starts
from torch_bdl.warmup.tune.round import one_round, settled_part


class Surveyed(NamedTuple):
    basins: Basins
    typical: Tensor  # recent positions in the heaviest basin, (points, dim)
    stable: bool  # whether the round changed nothing that matters
    arriving: bool  # whether V is still falling for most of the explorers' hits


def surveyed(basins: Basins, ends: Starts, rounds: int, context: Context) -> Sweeps[Surveyed]:
    """Do one round, then merge, refit and prune the basins. `rounds` counts the earlier ones."""
    space, budget, generator = context.space, context.budget, context.generator
    basins = basins.affordable(budget).populated(budget, generator)
    done = yield from one_round(basins.ensemble, basins.tuner, context, labels=basins.labels)
    history = done.history
    tuner = done.tuner.lengthened(settled_part(history), basins.labels, context)
    basins = replace(basins, ensemble=history[-1], tuner=tuner)
    # Split the basins at barriers and by level of V. Then merge the parts that particles connect.
    parts = find_basins(history[-1], basins.gaussians.deviations[basins.labels], space)
    sunk = deep(history, basins.labels)
    parts = refined(basins.labels, parts, sunk)
    basins = basins.regrouped(merged(history, parts, sunk, basins, generator))
    volumes = basins.gaussians.log_volumes
    basins, change = basins.refitted(settled_part(history), space.walls)
    growth = basins.gaussians.log_volumes - volumes

    suspects, spikes = find_spikes(basins, usual_range(ends, space.target, budget, generator))
    # With a near symmetry the members may be in an unlikely labelling of a heavy mode.
    margin = WARMUP.negligible * (2 if space.symmetry.approximate else 1) + space.target.dim / 10
    kept, stable, arriving = _select_basins(
        basins, history, change, growth, suspects, rounds, margin
    )
    # Members that cannot move, as on the way into a spike, show nothing of a mode's shape.
    usable = ~suspects & (basins.tuner.step_sizes >= WARMUP.stalled_step)
    rows = (basins.labels == (basins.gaussians.weights + usable).argmax()).nonzero().squeeze(1)
    typical = torch.cat([past.positions[rows] for past in settled_part(history)])
    basins = basins.only((kept & ~spikes).nonzero().squeeze(1))
    if spiked := bool(spikes.any()):
        basins = basins.weighed([basins.ensemble])
    yield done.last._replace(
        ensemble=basins.ensemble,
        counts=done.last.counts._replace(spiked=spiked),
        modes=len(basins),
        checked=_members_of_common_basins(basins),
    )
    return Surveyed(basins, typical, stable, arriving)


def _select_basins(
    basins: Basins,
    history: list[Ensemble],
    change: Tensor,
    growth: Tensor,
    suspects: Tensor,
    rounds: int,
    margin: float,
) -> tuple[Tensor, bool, bool]:
    """Return which basins to keep, and `stable` and `arriving` as on `Surveyed`.

    Args:
        change: the change in each Gaussian's shape over the round, as `refit` gives it.
        growth: the change in each Gaussian's log volume.
        suspects: the basins that may be spikes. No basin is dropped for being lighter than these.
        margin: a basin is dropped if its log mass is this far below the best.
    """
    labels, dim = basins.labels, basins.ensemble.dim
    falls = history[0].potentials - history[-1].potentials
    fall = mean_by(falls, labels)
    scatter = mean_by((falls - fall[labels]).square(), labels).clamp(dim, 100 * dim)
    noise = 3 * (scatter / torch.bincount(labels)).sqrt() + 0.5
    # If a basin's V is still falling or rising, extrapolate its mass over some more rounds.
    log_masses, trend = basins.log_masses(history[-1:]), fall - fall.clamp(-noise, noise)
    expected = log_masses + WARMUP.trend_rounds * trend + growth.clamp(min=0)

    # A basin is moving if its V shifts or a width doubles.
    stalled = basins.tuner.step_sizes < WARMUP.stalled_step
    moving = (trend != 0) | (change > 0.55 + noise / 3) | stalled | (basins.ages < 2)
    # The fit of the basin that most explorers reached is trusted a round sooner.
    trusted = (~moving | (basins.hits == basins.hits.max()) & (trend <= 0) & ~stalled) & ~suspects
    kept = torch.ones_like(trusted)
    if trusted.any():
        best = log_masses.where(trusted, -torch.inf).argmax()
        kept = expected > log_masses[best] - margin
        # A curved basin's volume is underestimated, so keep one whose V is as low as the best's.
        depths = mean_by(history[-1].potentials, labels)
        kept |= ((depths - depths[best]).abs() < noise) & (basins.hits >= WARMUP.few_hits)
        # A tiny step size may only mean that the fit is still shrinking towards a narrow mode.
        kept |= stalled & (depths < depths[best]) & (basins.ages <= 2)

    # Overlapping modes split and merge without end, so the tolerance grows with each round.
    moving_weight = float(expected.softmax(0) @ moving.to(expected.dtype))
    arriving = bool(basins.hits[(trend > 0) | stalled].sum() > basins.hits.sum() / 2)
    return kept, moving_weight < min(0.1 * (1 + rounds), 0.5), arriving


def _members_of_common_basins(basins: Basins) -> Ensemble:
    """Return the members of the basins that many explorers reached. Those are not spikes."""
    shares = basins.hits / basins.hits.sum()
    common = shares >= WARMUP.rare_share
    common |= shares[common].sum() < 0.5
    return basins.ensemble.take(common[basins.labels].nonzero().squeeze(1))
