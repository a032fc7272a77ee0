"""The annealing path: densities π_t ∝ r^(1−t) π^t, from a reference r at t = 0 to π at t = 1.

A particle takes one Metropolis-adjusted trajectory at each t, and gathers the log weight
Σ Δt (U − V), where U = −log r. From a draw of r, the weight's mean is the evidence (Neal, 2001).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries, displacement, within_half_period
from torch_bdl.core.ensemble import Ensemble, Potential, normal_like, uniform_like
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.core.metric import DiagonalMetric, Metric
from torch_bdl.moves.kinetic import Momentum, Newtonian, jittered, leapfrog, probability


class Reference:
    """r: particle i has the Gaussian labels[i], times that Gaussian's weight in the mixture."""

    def __init__(self, gaussians: Gaussians, labels: Tensor) -> None:
        self.metric, self.inverse = gaussians.metric(labels), gaussians.inverted.metric(labels)
        self.period, self.count = gaussians.period, len(labels)
        rows = labels if len(gaussians) > 1 else labels.narrow(0, 0, 1)
        self.means = gaussians.means.index_select(0, rows)
        self.log_heights = gaussians.log_heights.squeeze(1).index_select(0, rows)

    def draw(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return a point for each particle, and whether it is valid, as `OffspringLaw` does."""
        offsets = self.metric.velocity(normal_like(self.means.expand(self.count, -1), generator))
        return self.means + offsets, within_half_period(offsets, self.period)

    def whitened(self, positions: Tensor) -> Tensor:
        """Return z = L⁻¹ (x − m), shape (particles, dim)."""
        return self.inverse.whiten(displacement(positions - self.means, self.period))

    def potentials(self, whitened: Tensor) -> Tensor:
        """Return U, shape (particles,)."""
        return torch.linalg.vector_norm(whitened, dim=1).square() / 2 - self.log_heights


class Annealed(NamedTuple):
    """Particles at one t of the path."""

    time: float
    ensemble: Ensemble  # with π's own V and ∇V
    whitened: Tensor  # `Reference.whitened`, (particles, dim)
    gains: Tensor  # U − V, the rate at which the log weight grows with t, (particles,)
    log_weights: Tensor  # (particles,)


class Pull(NamedTuple):
    """What a compiled trajectory needs to follow π_t. The reference's force is linear in x."""

    time: Tensor  # t, (1, 1)
    slope: Tensor  # (1 − t) Lᵀ∇U at the start, (particles, dim)
    stiffness: Tensor  # how fast that grows along the momentum, (1, dim)


@dataclass(frozen=True)
class Path:
    """The path and its trajectories.

    Attributes:
        steps: The number of leapfrog steps in a trajectory.
        widths: The metric's scales relative to those of r, (1, dim), or None if it is r's own.
            With `widths`, r must be diagonal.
        law, compiled: As for `kinetic_move`. `compiled` is also given a `Pull`.
    """

    potential: Potential
    reference: Reference
    boundaries: Boundaries | None
    steps: int
    widths: Tensor | None = None
    law: Callable[[Tensor], Momentum] = Newtonian
    compiled: Callable[..., Ensemble | None] | None = None

    def at(self, time: float, ensemble: Ensemble, log_weights: Tensor) -> Annealed:
        whitened = self.reference.whitened(ensemble.positions)
        gains = self.reference.potentials(whitened) - ensemble.potentials
        return Annealed(time, ensemble, whitened, gains, log_weights)

    def start(self, generator: torch.Generator) -> Annealed:
        """Return draws of r, at t = 0. Those outside the walls have no weight."""
        positions, valid = self.reference.draw(generator)
        if self.boundaries is not None:
            valid = valid & self.boundaries.contains(positions)
            positions = self.boundaries.fold(positions)
        ensemble = Ensemble.at(positions, self.potential)
        return self.at(0.0, ensemble, valid.to(positions.dtype).log())

    def moved(
        self, start: Annealed, step_sizes: Tensor, generator: torch.Generator
    ) -> tuple[Annealed, Tensor]:
        """Take a trajectory that keeps π_t invariant. Also return its acceptance probabilities."""
        epsilon = jittered(step_sizes, generator).unsqueeze(1)
        momentum = self.law(normal_like(start.whitened, generator))
        ensemble, completed = self._trajectory(start, momentum, epsilon)
        end = self.at(start.time, ensemble, start.log_weights)
        # −log π_t = V + (1 − t) (U − V)
        rise = ensemble.potentials - start.ensemble.potentials
        error = rise + (1 - start.time) * (end.gains - start.gains) + momentum.work()
        acceptance = probability(-error) if completed is None else probability(-error) * completed
        accepted = uniform_like(acceptance, generator) < acceptance
        moved = start._replace(
            ensemble=start.ensemble.replaced(accepted, ensemble),
            whitened=end.whitened.where(accepted.unsqueeze(1), start.whitened),
            gains=end.gains.where(accepted, start.gains),
        )
        return moved, acceptance

    def _trajectory(
        self, start: Annealed, momentum: Momentum, epsilon: Tensor
    ) -> tuple[Ensemble, Tensor | None]:
        """Return the end points, and whether each was reached, as `leapfrog` does."""
        time, reference = start.time, self.reference
        widths = torch.ones_like(start.whitened.narrow(0, 0, 1))
        metric: Metric = reference.metric
        if self.widths is not None:
            widths = self.widths
            metric = DiagonalMetric(metric.velocity(widths.expand_as(start.whitened)))
        if self.compiled is not None:
            slope, stiffness = ((1 - time) * widths * each for each in (start.whitened, widths))
            pull = Pull(epsilon.new_full((1, 1), time), slope, stiffness)
            if end := self.compiled(start.ensemble, momentum, metric, epsilon, self.steps, pull):
                return end, None

        def temper(points: Ensemble) -> Ensemble:
            slopes = reference.inverse.velocity(reference.whitened(points.positions))
            return points._replace(gradients=slopes.lerp_(points.gradients, time))

        steps = leapfrog(
            start.ensemble, self.potential, momentum, metric, epsilon, self.boundaries, temper
        )
        end, tempered, completed = next(islice(steps, self.steps - 1, None))
        momentum.kick(metric.whiten(tempered.gradients), epsilon / 2)
        return end, completed


def weighed(particles: Annealed, time: float) -> Annealed:
    """Go to another t, with the particles where they are."""
    change = (time - particles.time) * particles.gains
    return particles._replace(time=time, log_weights=particles.log_weights + change)


def annealed(
    particles: Annealed,
    path: Path,
    times: Sequence[float],
    step_sizes: Tensor,
    generator: torch.Generator,
) -> Annealed:
    """Go through `times`, forwards or backwards, with a trajectory at each but the last."""
    for time in times[:-1]:
        particles = path.moved(weighed(particles, time), step_sizes, generator)[0]
    return weighed(particles, times[-1])
