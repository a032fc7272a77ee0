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
from torch_bdl.sampler.warmup.basins.barriers import find_basins
from torch_bdl.sampler.warmup.basins.basins import Basins
from torch_bdl.sampler.warmup.basins.exchange import merged
from torch_bdl.sampler.warmup.basins.groups import mean_by, refined
from torch_bdl.sampler.warmup.basins.levels import deep
from torch_bdl.sampler.warmup.basins.spikes import find_spikes
from torch_bdl.sampler.warmup.numbers import WARMUP
from torch_bdl.sampler.warmup.starts import Starts
from torch_bdl.sampler.warmup.tune.round import one_round, settled_part


class Surveyed(NamedTuple):
    basins: Basins
    typical: Tensor  # recent positions in the heaviest basin, (points, dim)
    stable: bool  # whether the round changed nothing that matters


def surveyed(basins: Basins, ends: Starts, rounds: int, context: Context) -> Sweeps[Surveyed]:
    """Do one round, then merge, refit and prune the basins. `rounds` counts the earlier ones."""
    basins = basins.affordable(context).populated(context)
    done = yield from one_round(basins.ensemble, basins.tuner, context, labels=basins.labels)
    history = done.history
    tuner = done.tuner.lengthened(settled_part(history), basins.labels, context)
    basins = replace(basins, ensemble=history[-1], tuner=tuner)
    # Split the basins at barriers and by level of V. Then merge the parts that particles connect.
    parts = find_basins(history[-1], basins.gaussians.deviations[basins.labels], context)
    sunk = deep(history, basins.labels)
    parts = refined(basins.labels, parts, sunk)
    basins = basins.regrouped(merged(history, parts, sunk, basins, context.generator))
    volumes = basins.gaussians.log_volumes
    basins, change = basins.refitted(settled_part(history), context)
    growth = basins.gaussians.log_volumes - volumes

    suspects, spikes = find_spikes(basins, ends, context)
    kept, stable = _select_basins(basins, history, change, growth, suspects, rounds, context)
    # Members that cannot move, as on the way into a spike, show nothing of a mode's shape.
    usable = ~suspects & (basins.tuner.step_sizes >= WARMUP.stalled_step)
    rows = (basins.labels == (basins.gaussians.weights + usable).argmax()).nonzero().squeeze(1)
    typical = torch.cat([past.positions[rows] for past in settled_part(history)])
    basins = basins.only((kept & ~spikes).nonzero().squeeze(1))
    if spikes.any():
        context.note(spiked=True)
        basins = basins.weighed([basins.ensemble])
    yield done.last._replace(
        ensemble=basins.ensemble, modes=len(basins), checked=_members_of_common_basins(basins)
    )
    return Surveyed(basins, typical, stable)


def _select_basins(
    basins: Basins,
    history: list[Ensemble],
    change: Tensor,
    growth: Tensor,
    suspects: Tensor,
    rounds: int,
    context: Context,
) -> tuple[Tensor, bool]:
    """Return which basins to keep, and whether the fits have stopped changing.

    Args:
        change: the change in each Gaussian's shape over the round, as `refit` gives it.
        growth: the change in each Gaussian's log volume.
        suspects: the basins that may be spikes. No basin is dropped for being lighter than these.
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
        # With a near symmetry the members may be in an unlikely labelling of a heavy mode, so the
        # margin is wider.
        margin = WARMUP.negligible * (2 if context.near_cell else 1) + dim / 10
        kept = expected > log_masses[best] - margin
        # A curved basin's volume is underestimated, so keep one whose V is as low as the best's.
        depths = mean_by(history[-1].potentials, labels)
        kept |= ((depths - depths[best]).abs() < noise) & (basins.hits >= WARMUP.few_hits)
        # A tiny step size may only mean that the fit is still shrinking towards a narrow mode.
        kept |= stalled & (depths < depths[best]) & (basins.ages <= 2)

    # Overlapping modes split and merge without end, so the tolerance grows with each round.
    moving_weight = float(expected.softmax(0) @ moving.to(expected.dtype))
    return kept, moving_weight < min(0.1 * (1 + rounds), 0.5)


def _members_of_common_basins(basins: Basins) -> Ensemble:
    """Return the members of the basins that many explorers reached. Those are not spikes."""
    shares = basins.hits / basins.hits.sum()
    common = shares >= WARMUP.rare_share
    common |= shares[common].sum() < 0.5
    return basins.ensemble.take(common[basins.labels].nonzero().squeeze(1))
