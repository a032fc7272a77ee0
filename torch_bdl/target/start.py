"""Starting points near a centre, and those at which V is finite."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Potential, cycled, normal_like, uniform_like

# Rounds of redrawing before giving up. Each one looks further out.
ROUNDS = 12


def scatter(
    centre: Tensor, count: int, generator: torch.Generator, smallest: float, largest: float
) -> Tensor:
    """Return (count, dim) normal draws around `centre`, each row at its own log-uniform scale."""
    noise = normal_like(centre.expand(count, centre.shape[-1]), generator)
    scales = smallest * (largest / smallest) ** uniform_like(noise[:, :1], generator)
    return centre + scales * noise


def finite_draws(
    draw: Callable[[int, int], Tensor], potential: Potential, count: int
) -> Tensor | None:
    """Collect `count` rows of `draw(rows, attempt)` with finite V, or None if there are none.

    If there are too few, some are repeated.
    """
    found: list[Tensor] = []
    missing = count
    for attempt in range(ROUNDS):
        x = draw(max(2 * missing, 64) if attempt else count, attempt)
        found.append(x[potential(x)[0].isfinite()][:missing])
        missing -= len(found[-1])
        if not missing:
            break
    if missing == count:
        return None
    return cycled(torch.cat(found), count)
