"""Each particle's covariance C = L Lᵀ, as the two products that a leapfrog step needs."""

from typing import Protocol

import torch
from torch import Tensor

# Up to this many factors, one matrix product with them all beats gathering one for each particle.
FEW_FACTORS = 8


class Metric(Protocol):
    def velocity(self, momentum: Tensor) -> Tensor:
        """Return L p for whitened momenta p, shape (particles, dim)."""

    def whiten(self, gradient: Tensor) -> Tensor:
        """Return Lᵀ g for gradients g, shape (particles, dim)."""


class DiagonalMetric:
    """L = diag(scales), with scales of shape (particles, dim), (dim,) or ()."""

    def __init__(self, scales: Tensor) -> None:
        self.scales = scales

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.scales * momentum

    def whiten(self, gradient: Tensor) -> Tensor:
        return self.scales * gradient


class DenseMetric:
    """Particle i has L = factors[labels[i]], with factors of shape (gaussians, dim, dim)."""

    def __init__(self, factors: Tensor, labels: Tensor) -> None:
        self.labels = labels
        self.gathered = len(factors) > FEW_FACTORS
        self.factors = factors.index_select(0, labels) if self.gathered else factors

    def velocity(self, momentum: Tensor) -> Tensor:
        return self._times(momentum, self.factors.mT)

    def whiten(self, gradient: Tensor) -> Tensor:
        return self._times(gradient, self.factors)

    def _times(self, rows: Tensor, matrices: Tensor) -> Tensor:
        if self.gathered:
            return torch.bmm(rows.unsqueeze(1), matrices).squeeze(1)
        if len(matrices) == 1:
            return rows @ matrices.squeeze(0)
        own = self.labels.view(1, -1, 1).expand(1, *rows.shape)
        return (rows @ matrices).gather(0, own).squeeze(0)
