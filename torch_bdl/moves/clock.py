"""The birth-death step of the paper's Algorithm 1: exponential clocks at rate β - mean β."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, uniform_like
from torch_bdl.core.kde import log_kernel_density, log_kernel_peak

# Warn if more than this fraction of the particles are isolated (see `ClockOutcome`). They have
# β ≈ V + a constant, so selection favours low V whatever the density, and narrow modes gain weight.
ISOLATION_WARNING = 0.5
# Warn if the mean of |β - mean β| is above this at the end of a run. The kernel density at a
# typical particle then differs from π by a factor of 2. Either the run has not converged, or the
# bandwidth does not suit π: too wide a one flattens the density, and narrow modes gain weight.
IMBALANCE_WARNING = math.log(2)


class ClockOutcome(NamedTuple):
    events: Tensor  # (), the number of particles replaced: as many births as deaths
    isolation: Tensor  # (), the share of particles whose density is mostly their own kernel
    imbalance: Tensor  # (), the mean of |β - mean β|: 0 if the kernel density were π


def birth_death_rates(log_density: Tensor, potentials: Tensor) -> Tensor:
    """Return β - mean β, with β = log density + V. All have shape (particles,).

    A particle with V = ∞ has an infinite death rate, and is left out of the mean.
    """
    beta = log_density + potentials
    return beta - beta.masked_fill(beta.isinf(), math.nan).nanmean()


def clock_move(
    ensemble: Ensemble,
    step_size: float,
    bandwidth: float,
    period: Tensor | None,
    generator: torch.Generator,
) -> tuple[Ensemble, ClockOutcome]:
    """Kill and duplicate particles for a time Δt, keeping their number.

    A particle's clock rings with probability 1 - exp(-|β - mean β| Δt), and it picks a partner
    uniformly from the rest. If its rate is positive it dies and the partner is duplicated;
    if negative, the other way round.

    All events of a step happen at once. Where events involve the same particle:

    - Rates and parents are read from the ensemble as it was, so a particle that dies can still
      leave a copy in the same step.
    - A particle that several events would kill dies once. One of those events, chosen uniformly,
      replaces it, and the others are dropped.

    A particle is in such a conflict with probability O(Δt²), so the continuous-time limit is that
    of the paper's loop over particles.

    Args:
        ensemble: Two or more particles.
        step_size: Δt.
        bandwidth: The Gaussian kernel's h.
        period: Shape (dim,), 0 where a column is not periodic; None if none is.
        generator: The source of randomness.
    """
    log_density = log_kernel_density(ensemble.positions, ensemble.positions, bandwidth, period)
    rates = birth_death_rates(log_density, ensemble.potentials)
    rings = uniform_like(rates, generator) < -torch.expm1(-rates.abs() * step_size)
    parents, replaced = _settle(rings, rates > 0, generator)
    survivors = Ensemble(*(field.index_select(0, parents) for field in ensemble))

    log_own_kernel = log_kernel_peak(ensemble.dim, bandwidth) - math.log(ensemble.size)
    isolated = log_density < log_own_kernel + math.log(2)
    isolation = isolated.to(rates.dtype).mean()
    return survivors, ClockOutcome(replaced.sum(), isolation, rates.abs().mean())


def _settle(rings: Tensor, dies: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Resolve the events. Return each row's source particle, and which rows were replaced."""
    size, device = len(rings), rings.device
    own = torch.arange(size, device=device)
    partners = (own + torch.randint(1, size, (size,), device=device, generator=generator)) % size
    victims, parents = torch.where(dies, own, partners), torch.where(dies, partners, own)

    # If several events would kill the same particle, the last in a random order wins.
    order = torch.randperm(size, device=device, generator=generator)
    claims = torch.where(rings.gather(0, order), own, -1)
    winners = torch.full_like(own, -1).scatter_reduce(0, victims.gather(0, order), claims, "amax")
    replaced = winners >= 0
    replacements = parents.gather(0, order.gather(0, winners.clamp(min=0)))
    return torch.where(replaced, replacements, own), replaced
