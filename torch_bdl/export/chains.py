"""Sort the draws of an `MCMC` into independent chains."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

# ArviZ overstates the ESS of chains that are shorter than about this.
SHORTEST_CHAIN = 32


def chain_indices(diagnostics: Sequence[Mapping[str, Any]], draws: int) -> Tensor:
    """Return the indices into `mcmc.get_samples()` of equally long chains, (chains, length).

    Args:
        diagnostics: Those of each of Pyro's chains.
        draws: The number of draws in each of those.
    """
    # A group's chain is far longer than a particle's. If any run has groups, pool the others alike.
    groups = max(own.get("groups") or 0 for own in diagnostics)
    chains = [
        run * draws + chain
        for run, own in enumerate(diagnostics)
        for chain in _chains(own, own.get("groups") or groups, draws)
    ]
    length = min(map(len, chains))
    return torch.stack([chain[:length] for chain in chains])


def lengthened(chains: Tensor) -> Tensor:
    """Lay short chains (chains, length) end to end, in pairs, while at least four remain."""
    while chains.shape[1] < SHORTEST_CHAIN and len(chains) % 2 == 0 and len(chains) >= 8:
        chains = chains.reshape(len(chains) // 2, -1)
    return chains


def _chains(diagnostics: Mapping[str, Any], groups: int, draws: int) -> list[Tensor]:
    particles = diagnostics["particles"]
    indices = torch.arange(draws, device="cpu")
    if not groups:
        return [indices[row::particles] for row in range(min(particles, draws))]
    # A resumed run may begin in the middle of a batch.
    rows = (indices + diagnostics["first particle"]) % particles
    # Rows beyond a multiple of `groups` would put some chains ahead of the others.
    kept = rows < max(groups, particles - particles % groups)
    chains = [indices[kept & (rows % groups == group)] for group in range(groups)]
    return [chain for chain in chains if len(chain)] or [indices]
