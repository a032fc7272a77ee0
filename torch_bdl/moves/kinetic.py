"""Metropolis-adjusted kinetic Langevin: fresh momentum, a few leapfrog steps, accept or reject.

With a single leapfrog step of size ε this is MALA with Δt = ε² / 2.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential, Region, normal_like, uniform_like
from torch_bdl.core.gaussians import Gaussians, draw_labels
from torch_bdl.core.metric import Metric
from torch_bdl.moves.outcome import Outcome

# The energy error from which Stan and Pyro call a trajectory divergent.
DIVERGENCE = 1000.0
# A trajectory is unstable if its energy error is above UNSTABLE_ERROR, which almost never happens
# with a tuned step on a Gaussian. A retry divides each step into SUBSTEPS smaller ones.
UNSTABLE_ERROR, SUBSTEPS = 3.0, 3
# The step size varies at random by ± this fraction, so that trajectories are not periodic.
JITTER = 0.25
# This fraction of trajectories use a step up to 10 times smaller, to enter regions that are too
# narrow for the tuned step, such as the neck of a funnel.
SHORT_SHARE = 0.1


class Momentum(Protocol):
    """The particles' whitened momenta p, which the force changes in place."""

    values: Tensor  # (particles, dim)
    CHANGED_BY_KICK: tuple[str, ...]  # attributes of shape (particles, any), with `values` first

    def kick(self, slope: Tensor, duration: Tensor) -> None:
        """Apply the force −slope, shape (particles, dim), for a duration (particles, 1)."""

    def work(self) -> Tensor:
        """Return the kinetic energy added by all kicks so far, shape (particles,)."""


class Newtonian:
    """ṗ = −Lᵀ∇V, from p ~ N(0, I)."""

    CHANGED_BY_KICK: tuple[str, ...] = ("values",)

    def __init__(self, noise: Tensor) -> None:
        self.values = self.first = noise

    def kick(self, slope: Tensor, duration: Tensor) -> None:
        self.values = torch.addcmul(self.values, duration, slope, value=-1)

    def work(self) -> Tensor:
        return (self.values.square() - self.first.square()).sum(1) / 2


class Step(NamedTuple):
    ensemble: Ensemble
    tempered: Ensemble  # with the V and ∇V that drive the trajectory
    completed: Tensor | None  # (particles,), false after too many reflections; None if unbounded


def leapfrog(
    start: Ensemble,
    potential: Potential,
    momentum: Momentum,
    metric: Metric,
    epsilon: Tensor,
    boundaries: Boundaries | None,
    temper: Callable[[Ensemble], Ensemble] = lambda ensemble: ensemble,
) -> Iterator[Step]:
    """Yield the end of each step of size ε (particles, 1). The momentum lags half a kick behind."""
    step, duration = Step(start, temper(start), None), epsilon / 2
    while True:
        momentum.kick(metric.whiten(step.tempered.gradients), duration)
        positions, completed, duration = step.ensemble.positions, None, epsilon
        if boundaries is None:
            positions = torch.addcmul(positions, epsilon, metric.velocity(momentum.values))
        else:
            positions, momentum.values, completed = boundaries.drift(
                positions, momentum.values, epsilon, metric
            )
            completed = completed if step.completed is None else completed & step.completed
        ensemble = Ensemble.at(positions, potential)
        step = Step(ensemble, temper(ensemble), completed)
        yield step


class Trajectory(NamedTuple):
    """The end of a trajectory."""

    ensemble: Ensemble
    momentum: Tensor  # (particles, dim)
    error: Tensor  # ΔH, (particles,); +∞ if V is not finite there or after too many reflections
    non_finite: Tensor  # (particles,)

    @property
    def unstable(self) -> Tensor:
        return self.error.abs() > UNSTABLE_ERROR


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
    law: Callable[[Tensor], Momentum] = Newtonian,
    retry: bool = False,
    region: Region | None = None,
    temper: Callable[[Ensemble], Ensemble] = lambda ensemble: ensemble,
    log_ratio: Callable[[Tensor], Tensor] | None = None,
    potential_of: Callable[[Tensor], Potential] | None = None,
    compiled: Callable[[Ensemble, Momentum, Metric, Tensor, int], Ensemble | None] | None = None,
) -> tuple[Ensemble, Outcome]:
    """Follow ẋ = L p under the force of V, and accept with min(1, exp(−ΔH)), ΔH = ΔV + work.

    Args:
        step_size: ε, shape (particles,).
        steps: the number of leapfrog steps, and so of gradients.
        law: makes the momentum from standard normal noise.
        retry: repeat an unstable trajectory with smaller steps. The result can be accepted only if
            the reverse trajectory with the original step is unstable too, which keeps the move
            exact (delayed rejection: Modi, Barnett and Carpenter, 2024). Finding the unstable
            trajectories synchronises with the device.
        region: a trajectory that ends outside it is rejected.
        temper: replaces V and ∇V by those of the distribution to keep invariant.
        log_ratio: maps the proposed positions to a term that is added to −ΔH.
        potential_of: the potential of the particles with these indices, if each has its own.
        compiled: a faster way to run a whole trajectory, which returns None if it cannot. It
            ignores `boundaries`.
    """
    epsilon = (jittered(step_size, generator) if jitter else step_size).unsqueeze(1)
    noise = normal_like(ensemble.positions, generator)

    def integrate(
        start: Ensemble, noise: Tensor, metric: Metric, epsilon: Tensor, steps: int
    ) -> Trajectory:
        momentum = law(noise)
        if compiled and (end := compiled(start, momentum, metric, epsilon, steps)):
            tempered, completed = end, None
        else:
            path = leapfrog(start, potential, momentum, metric, epsilon, boundaries, temper)
            end, tempered, completed = next(islice(path, steps - 1, None))
            momentum.kick(metric.whiten(tempered.gradients), epsilon / 2)
        error = (tempered.potentials - temper(start).potentials) + momentum.work()
        error, non_finite = error.nan_to_num_(torch.inf, torch.inf), end.potentials == torch.inf
        if completed is not None:
            error, non_finite = error.where(completed, torch.inf), non_finite & completed
        return Trajectory(end, momentum.values, error, non_finite)

    first = integrate(ensemble, noise, metric, epsilon, steps)
    proposal, _, error, non_finite = first
    counted = error
    if retry and len(rows := first.unstable.nonzero().squeeze(1)):
        own, long = metric.take(rows), epsilon[rows]
        potential = potential if potential_of is None else potential_of(rows)
        second = integrate(ensemble.take(rows), noise[rows], own, long / SUBSTEPS, steps * SUBSTEPS)
        back = integrate(second.ensemble, -second.momentum, own, long, steps)
        proposal = proposal.with_rows(rows, second.ensemble)
        counted = error.index_copy(0, rows, second.error.where(_returns(back), torch.inf))
        error = error.index_copy(0, rows, second.error)
        non_finite = non_finite.index_copy(0, rows, second.non_finite)

    extra = 0.0 if log_ratio is None else log_ratio(proposal.positions)
    acceptance = probability(extra - counted)
    if region is not None:
        acceptance = acceptance * region(proposal.positions)
    accepted = uniform_like(acceptance, generator) < acceptance
    divergent = (error > DIVERGENCE) & (error < torch.inf)
    outcome = Outcome(
        acceptance, non_finite, divergent, step_size, probability(-first.error), first.unstable
    )
    return ensemble.replaced(accepted, proposal), outcome


def mode_kinetic_move(
    ensemble: Ensemble,
    potential: Potential,
    gaussians: Gaussians,
    step_sizes: Tensor,
    steps: int,
    boundaries: Boundaries | None,
    generator: torch.Generator,
    **options: Any,
) -> tuple[Ensemble, Outcome]:
    """Draw k from r_k(x), move with metric C_k, accept with min(1, exp(−ΔH) r_k(x′) / r_k(x)).

    r_k(x) is the probability that x came from Gaussian k, and C_k is that Gaussian's covariance.

    Args:
        step_sizes: ε for each Gaussian, shape (gaussians,).
        options: as for `kinetic_move`.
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

    metric, step_size = gaussians.metric(labels), step_sizes.index_select(0, labels)
    common = steps, boundaries, generator
    return kinetic_move(
        ensemble, potential, metric, step_size, *common, log_ratio=log_ratio, **options
    )


def _returns(back: Trajectory) -> Tensor:
    """Whether the reverse of a retry would have been retried too."""
    return back.unstable


def probability(log_ratio: Tensor) -> Tensor:
    return log_ratio.clamp(max=0).exp().nan_to_num(0.0)


def jittered(step_size: Tensor, generator: torch.Generator) -> Tensor:
    uniform = uniform_like(step_size, generator)
    short = 10 ** (uniform / SHORT_SHARE - 1)
    usual = 1 + JITTER * (2 * (uniform - SHORT_SHARE) / (1 - SHORT_SHARE) - 1)
    return step_size * torch.where(uniform < SHORT_SHARE, short, usual)
