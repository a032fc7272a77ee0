"""Replace particles that are stuck or far from equilibrium by copies of others.

This does not keep the target invariant, so only warm-up does it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.warmup.basins.groups import mean_by, members_of, refined
from torch_bdl.warmup.basins.levels import deep, heights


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
