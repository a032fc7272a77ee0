"""Metropolis-adjusted kinetic Langevin: fresh momentum, a few leapfrog steps, accept or refuse.

With a single leapfrog step of size ε this is MALA with Δt = ε² / 2.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential, normal_like, uniform_like
from torch_bdl.core.gaussians import Gaussians, draw_labels
from torch_bdl.core.metric import Metric
from torch_bdl.moves.outcome import Outcome

# The energy error from which Stan and Pyro call a trajectory divergent.
DIVERGENCE = 1000.0
# Steps vary by this share either way, so that no trajectory length resonates with the target.
JITTER = 0.25
# This share of steps is shortened up to tenfold, to enter necks too tight for the tuned step.
SHORT_SHARE = 0.1


def kinetic_move(
    ensemble: Ensemble,
    potential: Potential,
    metric: Metric,
    step_size: Tensor,
    steps: int,
    boundaries: Boundaries | None,
    generator: torch.Generator,
    *,
    jitter: bool = True,
    temper: Callable[[Ensemble], Ensemble] = lambda ensemble: ensemble,
    log_ratio: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Ensemble, Outcome]:
    """Follow H = V(x) + |p|² / 2 with ẋ = L p, and accept with min(1, exp(−ΔH)).

    Args:
        step_size: ε, shape (particles,).
        steps: the number of leapfrog steps, and so of gradients.
        temper: replaces V and ∇V by those of the law to keep invariant.
        log_ratio: of the proposed positions; added to −ΔH.
    """
    epsilon = (_jittered(step_size, generator) if jitter else step_size).unsqueeze(1)
    momentum = normal_like(ensemble.positions, generator)
    start = felt = temper(ensemble)
    kinetic_energy = momentum.square().sum(1) / 2

    proposal, completed = ensemble, torch.ones_like(step_size, dtype=torch.bool)
    for step in range(steps):
        kick = -1.0 if step else -0.5
        momentum = torch.addcmul(momentum, epsilon, metric.whiten(felt.gradients), value=kick)
        if boundaries is None:
            positions = torch.addcmul(proposal.positions, epsilon, metric.velocity(momentum))
        else:
            positions, momentum, ok = boundaries.drift(
                proposal.positions, momentum, epsilon, metric
            )
            completed = completed & ok
        proposal = Ensemble.at(positions, potential)
        felt = temper(proposal)
    momentum = torch.addcmul(momentum, epsilon, metric.whiten(felt.gradients), value=-0.5)

    error = (felt.potentials - start.potentials) + (momentum.square().sum(1) / 2 - kinetic_energy)
    finite = proposal.potentials < torch.inf
    acceptance = accuracy = _probability(-error, finite & completed)
    if log_ratio is not None:
        acceptance = _probability(log_ratio(proposal.positions) - error, finite & completed)
    accepted = uniform_like(acceptance, generator) < acceptance
    divergent = finite & (error > DIVERGENCE)
    outcome = Outcome(acceptance, finite.logical_not() & completed, divergent, step_size, accuracy)
    return ensemble.replaced(accepted, proposal), outcome


def mode_kinetic_move(
    ensemble: Ensemble,
    potential: Potential,
    gaussians: Gaussians,
    step_sizes: Tensor,
    steps: int,
    boundaries: Boundaries | None,
    generator: torch.Generator,
    *,
    jitter: bool = True,
) -> tuple[Ensemble, Outcome]:
    """Draw k from r_k(x), move with metric C_k, accept with min(1, exp(−ΔH) r_k(x′) / r_k(x)).

    Args:
        step_sizes: ε for each Gaussian, shape (gaussians,).
    """
    if len(gaussians) == 1:
        labels = torch.zeros_like(ensemble.potentials, dtype=torch.long)
        log_ratio = None
    else:
        before = gaussians.log_responsibilities(ensemble.positions)
        labels = draw_labels(before, generator)

        def log_ratio(positions: Tensor) -> Tensor:
            change = gaussians.log_responsibilities(positions) - before
            return change.gather(0, labels.unsqueeze(0)).squeeze(0)

    return kinetic_move(
        ensemble,
        potential,
        gaussians.metric(labels),
        step_sizes.index_select(0, labels),
        steps,
        boundaries,
        generator,
        jitter=jitter,
        log_ratio=log_ratio,
    )


def _probability(log_ratio: Tensor, allowed: Tensor) -> Tensor:
    return log_ratio.clamp(max=0).exp().nan_to_num(0.0) * allowed


def _jittered(step_size: Tensor, generator: torch.Generator) -> Tensor:
    uniform = uniform_like(step_size, generator)
    short = 10 ** (uniform / SHORT_SHARE - 1)
    usual = 1 + JITTER * (2 * (uniform - SHORT_SHARE) / (1 - SHORT_SHARE) - 1)
    return step_size * torch.where(uniform < SHORT_SHARE, short, usual)
