"""Deaths in warm-up: a particle that lags behind its basin gives way to a copy of another.

This is no exact move, so sampling never makes it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Turnover
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.warmup.describe.groups import mean_by, members_of, refined
from torch_bdl.sampler.warmup.describe.levels import levels

# At most this share of the particles are strays in a round. Each is so many times as far out as all
# but 3 times that share: 3.8 sds for a Gaussian.
MAX_STRAYS, STRAY_DISTANCE = 1 / 60, 1.9


def without_laggards(
    history: Sequence[Ensemble],
    labels: Tensor,
    generator: torch.Generator,
    blown: Tensor | None = None,
) -> tuple[tuple[Ensemble, ...], Tensor]:
    """Return the round as if each laggard had been another of its basin, and how many there were.

    A laggard stayed above its basin's level of V, or hardly moved while the basin did. One that is
    stuck far below that level is none: it may have found a narrower mode.

    Args:
        blown: how many of each particle's trajectories blew up. Those count as no move, even if a
            retry in shorter steps went on to make one.
    """
    labels = refined(labels)
    moves = torch.stack([ensemble.potentials for ensemble in history]).diff(dim=0) != 0
    shares = moves.double().mean(0)
    shares = shares if blown is None else shares.minimum(1 - blown / len(history))
    stuck = (shares < mean_by(shares, labels)[labels] / 4) & ~deep(history, labels)
    dying = stuck | (_heights(history, labels).amin(0) > 1)
    dying &= mean_by(dying.double(), labels)[labels] < 0.75  # some must be left to copy
    rows, living = torch.arange(len(labels), device=labels.device), (~dying).nonzero().squeeze(1)
    rows[dying] = living[members_of(labels[living], labels[dying], generator)]
    return tuple(ensemble.take(rows) for ensemble in history), dying.sum()


def without_strays(history: Sequence[Ensemble], generator: torch.Generator) -> tuple[Ensemble, ...]:
    """The same for the few particles of a single basin that spent the whole round far in a tail.

    The search starts far out. With no births to replace it, a particle that it left there can take
    most of the run to return, and meanwhile distorts the sds.
    """
    means = torch.stack([ensemble.positions for ensemble in history]).mean(0)
    offsets = means - means.median(0).values
    # The tails' own reach sets the scale, so that a skewed coordinate has no strays.
    reach = offsets.abs().quantile(1 - 3 * MAX_STRAYS, 0)
    distances = (offsets.abs() / reach).nan_to_num().amax(1)
    distances, rows = distances.topk(int(MAX_STRAYS * len(means)))
    sunk = deep(history, torch.zeros_like(means[:, 0], dtype=torch.long))
    strays = rows[(distances > STRAY_DISTANCE) & ~sunk[rows]]
    own = torch.arange(len(means), device=means.device)
    living = own[~torch.isin(own, strays)]
    order = torch.randperm(len(living), device=own.device, generator=generator)
    rows = own.index_copy(0, strays, living[order[: len(strays)]])
    return tuple(ensemble.take(rows) for ensemble in history)


def deep(history: Sequence[Ensemble], labels: Tensor) -> Tensor:
    """Return which particles have stayed below their basin's level of V."""
    return _heights(history, labels).amax(0) < -1


def logged(deaths: Tensor, context: Context, others: Turnover | None = None) -> Turnover | None:
    """Count the deaths among the sweep's birth-death events."""
    if others is not None:
        return others._replace(births=others.births + deaths)
    return Turnover(deaths) if context.settings.birth_death and deaths else None


def _heights(history: Sequence[Ensemble], labels: Tensor) -> Tensor:
    """Return V in the round's second half, in units of the phase's reach: (sweeps, particles)."""
    level, gap = levels(history[-1].potentials, labels, history[-1].dim)
    return (torch.stack([past.potentials for past in history[len(history) // 2 :]]) - level) / gap
