"""Replace particles that are stuck or far from equilibrium by copies of others.

This does not keep the target invariant, so only warm-up does it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.warmup.basins.groups import mean_by, members_of, refined
from torch_bdl.warmup.basins.levels import deep, heights
from torch_bdl.warmup.numbers import WARMUP


def without_laggards(
    history: Sequence[Ensemble],
    labels: Tensor,
    generator: torch.Generator,
    unstable: Tensor | None = None,
) -> tuple[list[Ensemble], Tensor]:
    """Replace each laggard's history by that of another in its basin. Also return their number.

    A laggard stayed above its basin's level of V, or moved far less often than the others. A
    particle stuck far below that level is kept: it may have found a narrower mode.

    Args:
        unstable: how many of each particle's trajectories were unstable. Those count as no move,
            even if a retry with shorter steps was accepted.
    """
    labels = refined(labels)
    moves = torch.stack([ensemble.potentials for ensemble in history]).diff(dim=0) != 0
    shares = moves.double().mean(0)
    shares = shares if unstable is None else shares.minimum(1 - unstable / len(history))
    stuck = (shares < mean_by(shares, labels)[labels] / 4) & ~deep(history, labels)
    dying = stuck | (heights(history, labels).amin(0) > 1)
    dying &= mean_by(dying.double(), labels)[labels] < 0.75  # some must be left to copy
    rows, living = torch.arange(len(labels), device=labels.device), (~dying).nonzero().squeeze(1)
    rows[dying] = living[members_of(labels[living], labels[dying], generator)]
    return [ensemble.take(rows) for ensemble in history], dying.sum()


def without_strays(history: Sequence[Ensemble], generator: torch.Generator) -> list[Ensemble]:
    """Replace the few particles of a single basin that spent the whole round far in a tail.

    The search starts far out in the tails. Without births, a particle left there can take most of
    the run to return, and meanwhile distorts the sds.
    """
    means = torch.stack([ensemble.positions for ensemble in history]).mean(0)
    offsets = means - means.median(0).values
    # Scale by a high quantile and not by the sd, so that a skewed tail is not taken for strays.
    reach = offsets.abs().quantile(1 - 3 * WARMUP.stray_share, 0)
    distances = (offsets.abs() / reach).nan_to_num().amax(1)
    distances, rows = distances.topk(int(WARMUP.stray_share * len(means)))
    sunk = deep(history, torch.zeros_like(means[:, 0], dtype=torch.long))
    strays = rows[(distances > WARMUP.stray_distance) & ~sunk[rows]]
    own = torch.arange(len(means), device=means.device)
    living = own[~torch.isin(own, strays)]
    order = torch.randperm(len(living), device=own.device, generator=generator)
    rows = own.index_copy(0, strays, living[order[: len(strays)]])
    return [ensemble.take(rows) for ensemble in history]
