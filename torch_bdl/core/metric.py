"""Each particle's inverse mass matrix C = L Lᵀ, as the two products that leapfrog needs."""

from typing import Protocol

import torch
from torch import Tensor

# Up to this many matrices, it is faster to multiply by all of them than to gather one per particle.
FEW_MATRICES = 8


class Metric(Protocol):
    def velocity(self, momentum: Tensor) -> Tensor:
        """Return L p for whitened momenta p, shape (particles, dim)."""

    def whiten(self, gradient: Tensor) -> Tensor:
        """Return Lᵀ g for gradients g, shape (particles, dim)."""

    def take(self, rows: Tensor) -> "Metric":
        """Return the metric of the particles with these indices."""


class DiagonalMetric:
    """L = diag(scales), with scales of shape (particles, dim), (dim,) or ()."""

    def __init__(self, scales: Tensor) -> None:
        self.scales = scales

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.scales * momentum

    def whiten(self, gradient: Tensor) -> Tensor:
        return self.scales * gradient

    def take(self, rows: Tensor) -> Metric:
        return DiagonalMetric(self.scales[rows]) if self.scales.dim() == 2 else self


class DenseMetric:
    """Particle i has L = factors[labels[i]], with factors of shape (gaussians, dim, columns)."""

    def __init__(self, factors: Tensor, labels: Tensor) -> None:
        self.all, self.labels = factors, labels
        self.gathered = len(factors) > FEW_MATRICES
        self.factors = factors.index_select(0, labels) if self.gathered else factors

    def velocity(self, momentum: Tensor) -> Tensor:
        return self._times(momentum, self.factors.mT)

    def whiten(self, gradient: Tensor) -> Tensor:
        return self._times(gradient, self.factors)

    def take(self, rows: Tensor) -> Metric:
        return DenseMetric(self.all, self.labels[rows])

    def _times(self, rows: Tensor, matrices: Tensor) -> Tensor:
        if self.gathered:
            return torch.bmm(rows.unsqueeze(1), matrices).squeeze(1)
        if len(matrices) == 1:
            return rows @ matrices.squeeze(0)
        own = self.labels.view(1, -1, 1).expand(1, len(rows), matrices.shape[2])
        return (rows @ matrices).gather(0, own).squeeze(0)


class LowRankMetric:
    """L = diag(s) (I + U (diag(λ) − I) Uᵀ), where particle i uses s, U and λ of row labels[i].

    Args:
        scales: s, shape (gaussians, dim).
        axes: U, orthonormal columns, shape (gaussians, dim, rank).
        stretches: λ, shape (gaussians, rank).
    """

    def __init__(self, scales: Tensor, axes: Tensor, stretches: Tensor, labels: Tensor) -> None:
        self.all, self.labels = (scales, axes, stretches), labels
        self.axes, self.scales, self.excess = DenseMetric(axes, labels), scales, stretches - 1
        if len(scales) > 1:
            self.scales = scales.index_select(0, labels)
            self.excess = self.excess.index_select(0, labels)

    def velocity(self, momentum: Tensor) -> Tensor:
        return self._stretched(momentum).mul_(self.scales)

    def whiten(self, gradient: Tensor) -> Tensor:
        return self._stretched(self.scales * gradient)

    def take(self, rows: Tensor) -> Metric:
        return LowRankMetric(*self.all, self.labels[rows])

    def _stretched(self, rows: Tensor) -> Tensor:
        return self.axes.velocity(self.axes.whiten(rows).mul_(self.excess)).add_(rows)
