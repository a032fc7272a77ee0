"""Move each basin's members by themselves, to learn its shape, its mass and whether it is real."""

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
    still: bool  # whether the round changed nothing that matters


def surveyed(basins: Basins, ends: Starts, rounds: int, context: Context) -> Sweeps[Surveyed]:
    """Do one round, after so many others. Then merge, refit and prune the basins."""
    basins = basins.affordable(context).populated(context)
    done = yield from one_round(basins.ensemble, basins.tuner, context, labels=basins.labels)
    history = done.history
    tuner = done.tuner.lengthened(settled_part(history), basins.labels, context)
    basins = replace(basins, ensemble=history[-1], tuner=tuner)
    # Barriers and levels of V cut the basins into parts, and the particles' paths join those again.
    parts = find_basins(history[-1], basins.gaussians.deviations[basins.labels], context)
    sunk = deep(history, basins.labels)
    parts = refined(basins.labels, parts, sunk)
    basins = basins.regrouped(merged(history, parts, sunk, basins, context.generator))
    volumes = basins.gaussians.log_volumes
    basins, change = basins.refitted(settled_part(history), context)
    growth = basins.gaussians.log_volumes - volumes

    suspects, spikes = find_spikes(basins, ends, context)
    kept, still = _judged(basins, history, change, growth, suspects, rounds, context)
    # Members that cannot move, as on the way into a spike, show nothing of a mode's shape.
    usable = ~suspects & (basins.tuner.step_sizes >= WARMUP.stalled_step)
    rows = (basins.labels == (basins.gaussians.weights + usable).argmax()).nonzero().squeeze(1)
    typical = torch.cat([past.positions[rows] for past in settled_part(history)])
    basins = basins.only((kept & ~spikes).nonzero().squeeze(1))
    if spikes.any():
        context.note(spiked=True)
        basins = basins.weighed([basins.ensemble])
    yield done.last._replace(ensemble=basins.ensemble, modes=len(basins), checked=_common(basins))
    return Surveyed(basins, typical, still)


def _judged(
    basins: Basins,
    history: list[Ensemble],
    change: Tensor,
    growth: Tensor,
    suspects: Tensor,
    rounds: int,
    context: Context,
) -> tuple[Tensor, bool]:
    """Return which basins may matter, and whether those are still.

    Args:
        change: in each Gaussian's shape over the round, as `refit` gives it.
        growth: in its log volume.
        suspects: those that may be spikes, so that no other is dropped in their favour.
    """
    labels, dim = basins.labels, basins.ensemble.dim
    falls = history[0].potentials - history[-1].potentials
    fall = mean_by(falls, labels)
    scatter = mean_by((falls - fall[labels]).square(), labels).clamp(dim, 100 * dim)
    noise = 3 * (scatter / torch.bincount(labels)).sqrt() + 0.5
    # A basin whose V still falls, or rises, is judged as if that went on for some rounds more.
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
        # The members of a near symmetry's basin may be in a light labelling of a heavy mode.
        margin = WARMUP.negligible * (2 if context.near_cell else 1) + dim / 10
        kept = expected > log_masses[best] - margin
        # A curved basin's volume is underestimated, so one that is as deep always stays.
        depths = mean_by(history[-1].potentials, labels)
        kept |= ((depths - depths[best]).abs() < noise) & (basins.hits >= WARMUP.few_hits)
        # A step that has stalled may only be catching up with a narrow mode.
        kept |= stalled & (depths < depths[best]) & (basins.ages <= 2)

    # Overlapping modes part and join for ever, so with each round more weight may be moving.
    moving_weight = float(expected.softmax(0) @ moving.to(expected.dtype))
    return kept, moving_weight < min(0.1 * (1 + rounds), 0.5)


def _common(basins: Basins) -> Ensemble:
    """Return the members of the basins that many explorers reached, which are no spikes."""
    shares = basins.hits / basins.hits.sum()
    common = shares >= WARMUP.rare_share
    common |= shares[common].sum() < 0.5
    return basins.ensemble.take(common[basins.labels].nonzero().squeeze(1))
