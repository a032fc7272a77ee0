"""Exact birth-death for modes that the Gaussians fit too badly for a plain offspring.

An offspring is annealed from the mixture q to π, and the particle that may die from π back to q.
The ratio of their weights decides, as in nonequilibrium candidate Monte Carlo (Nilmeier et al.,
2011). With a path of one step the weight is π / q, as in `birth_death.py`.

Each particle keeps one Gaussian k along the path, which so leads from w_k N_k to π. A last factor
r_k(x), the probability that x came from that Gaussian, shares π out among the Gaussians.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, Region, uniform_like
from torch_bdl.core.gaussians import Gaussians, choose, draw_labels
from torch_bdl.moves import birth_death
from torch_bdl.moves.path import Path, Reference, annealed


class Weighted(NamedTuple):
    ensemble: Ensemble
    labels: Tensor  # each one's Gaussian, (particles,)
    log_weights: Tensor  # (particles,)


@dataclass(frozen=True)
class Annealing:
    """The way between the Gaussians and π.

    Attributes:
        step_sizes: Leapfrog's ε for each Gaussian, shape (gaussians,).
        length: The number of steps in t.
        path_of: Builds the path from a potential and a reference.
        region: An offspring that ends outside it has no weight.
    """

    gaussians: Gaussians
    step_sizes: Tensor
    length: int
    path_of: Callable[[Potential, Reference], Path]
    region: Region | None = None

    @property
    def times(self) -> list[float]:
        return [step / self.length for step in range(self.length + 1)]

    def labels(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw a Gaussian for each of `count` offspring."""
        weights = self.gaussians.weights
        return choose(weights, uniform_like(weights.new_empty(count), generator))

    def other_labels(self, labels: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draw another Gaussian than its own for each particle, which the local move cannot reach.

        Also return what that adds to the log of the acceptance ratio.
        """
        weights = self.gaussians.weights
        own = torch.arange(len(weights), device=labels.device).unsqueeze(1) == labels
        new = draw_labels(weights.log().unsqueeze(1).masked_fill(own, -math.inf), generator)
        log_rests = (-weights).log1p()
        return new, log_rests.index_select(0, labels) - log_rests.index_select(0, new)

    def offspring(
        self, labels: Tensor, potential: Potential, generator: torch.Generator
    ) -> Weighted:
        """Anneal draws of the Gaussians `labels` (offspring,) to π."""
        path = self.path_of(potential, Reference(self.gaussians, labels))
        step_sizes = self.step_sizes.index_select(0, labels)
        end = annealed(path.start(generator), path, self.times[1:], step_sizes, generator)
        log_weights = end.log_weights + self._log_shares(end.ensemble.positions, labels)
        if self.region is not None:
            log_weights = log_weights.where(self.region(end.ensemble.positions), -math.inf)
        return Weighted(end.ensemble, labels, log_weights.nan_to_num(*[-math.inf] * 3))

    def weighted(
        self, ensemble: Ensemble, potential: Potential, generator: torch.Generator
    ) -> Weighted:
        """Give each particle the weight of a path that ends at it, by annealing it back to q."""
        labels = draw_labels(self.gaussians.log_responsibilities(ensemble.positions), generator)
        path = self.path_of(potential, Reference(self.gaussians, labels))
        start = path.at(1.0, ensemble, torch.zeros_like(ensemble.potentials))
        step_sizes = self.step_sizes.index_select(0, labels)
        end = annealed(start, path, self.times[-2::-1], step_sizes, generator)
        log_weights = self._log_shares(ensemble.positions, labels) - end.log_weights
        return Weighted(ensemble, labels, log_weights)

    def _log_shares(self, positions: Tensor, labels: Tensor) -> Tensor:
        log_shares = self.gaussians.log_responsibilities(positions)
        return log_shares.gather(0, labels.unsqueeze(0)).squeeze(0)


def is_born(old: Tensor, new: Tensor, generator: torch.Generator) -> Tensor:
    """Given log weights (particles,), accept each offspring with probability min(1, w′ / w)."""
    return uniform_like(old, generator).log() < birth_death.log_acceptance(-old, -new)


def for_evidence(new: Weighted, old: Weighted, weights: Tensor) -> Tensor:
    """Return both sets of log weights, (2, particles), as if q had the offspring's frequencies."""
    counts = torch.zeros_like(weights).index_add_(0, new.labels, torch.ones_like(new.log_weights))
    changes = (weights * len(new.labels) / counts).log()
    return torch.stack([x.log_weights + changes.index_select(0, x.labels) for x in (new, old)])
