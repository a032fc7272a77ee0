"""The Gaussians that describe the posterior's modes. A mode may take several."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import uniform_like
from torch_bdl.core.metric import DenseMetric, DiagonalMetric, Metric
from torch_bdl.core.records import Record

# Terms this far below the largest are lost in a sum anyway, and exp is very slow to underflow.
NEGLIGIBLE_EXPONENT = -60.0
# The share of the flattened weights that goes by √w.
FLATTENING = 0.3


def log_sum(terms: Tensor) -> Tensor:
    """Return logsumexp over the first axis, without the cost of underflow."""
    top = terms.amax(0)
    return (terms - top).clamp_(min=NEGLIGIBLE_EXPONENT).exp_().sum(0).log_().add_(top)


def choose(weights: Tensor, uniform: Tensor) -> Tensor:
    """Turn uniform numbers into indices drawn in proportion to `weights`, of shape (choices,)."""
    edges = weights.cumsum(0) / weights.sum()
    return torch.searchsorted(edges, uniform, right=True).clamp_(max=len(weights) - 1)


@dataclass(frozen=True)
class Gaussians(Record):
    """The mixture Σ_k w_k N(m_k, L_k L_kᵀ). Per-point results have the point axis last."""

    weights: Tensor  # (gaussians,), summing to 1
    means: Tensor  # (gaussians, dim)
    factors: Tensor  # L: (gaussians, dim, dim), or its diagonal (gaussians, dim)
    inverses: Tensor  # L⁻¹, shaped as L
    log_volumes: Tensor  # log |det L|, (gaussians,)
    period: Tensor | None = None  # (dim,), 0 where a coordinate is not periodic

    @classmethod
    def from_scales(
        cls, means: Tensor, scales: Tensor, dense: bool, period: Tensor | None = None
    ) -> "Gaussians":
        """Return equally weighted Gaussians with standard deviations `scales`, shaped as means."""
        factors, inverses = scales, scales.reciprocal()
        if dense:
            factors, inverses = factors.diag_embed(), inverses.diag_embed()
        weights = means.new_full((len(means),), 1 / len(means))
        return cls(weights, means, factors, inverses, scales.log().sum(1), period)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def dense(self) -> bool:
        return self.factors.dim() == 3

    @property
    def scales(self) -> Tensor:
        """Each coordinate's standard deviation, shape (gaussians, dim)."""
        return self.factors.norm(dim=2) if self.dense else self.factors

    @cached_property
    def log_heights(self) -> Tensor:
        """log w_k N(m_k; m_k, C_k), shape (gaussians, 1)."""
        constant = self.means.shape[1] * math.log(2 * math.pi) / 2
        return (self.weights.log() - self.log_volumes - constant).unsqueeze(1)

    @cached_property
    def flattened(self) -> "Gaussians":
        """The weights by which offspring are drawn: a rare mode is tried more than it is due."""
        roots = self.weights.sqrt()
        return self.weighted(self.weights.lerp(roots / roots.sum(), FLATTENING))

    def take(self, rows: Tensor) -> "Gaussians":
        parts = (self.weights, self.means, self.factors, self.inverses, self.log_volumes)
        weights, *rest = (part[rows] for part in parts)
        return Gaussians(weights / weights.sum(), rest[0], rest[1], rest[2], rest[3], self.period)

    def weighted(self, weights: Tensor) -> "Gaussians":
        return replace(self, weights=weights / weights.sum())

    def metric(self, labels: Tensor) -> Metric:
        """Give particle i the covariance of Gaussian labels[i]."""
        return _metric(self.factors, labels)

    def inverse_metric(self, labels: Tensor) -> Metric:
        """The same with L⁻¹ for L, so that `velocity` whitens a displacement."""
        return _metric(self.inverses, labels)

    def whiten(self, points: Tensor) -> Tensor:
        """Return L_k⁻¹ (x − m_k) for points (points, dim), shape (gaussians, dim, points)."""
        offsets = points.T.clone(memory_format=torch.contiguous_format) - self.means.unsqueeze(2)
        if self.period is not None:
            offsets = displacement(offsets.mT, self.period).mT
        return self.inverses.bmm(offsets) if self.dense else self.inverses.unsqueeze(2) * offsets

    def log_terms(self, squared_distances: Tensor) -> Tensor:
        """Return log w_k N(x; m_k, C_k) from |L_k⁻¹ (x − m_k)|², shape (gaussians, points)."""
        return torch.add(self.log_heights, squared_distances, alpha=-0.5)

    def log_joint(self, points: Tensor) -> Tensor:
        """Return log w_k N(x; m_k, C_k), shape (gaussians, points)."""
        return self.log_terms(self.whiten(points).square_().sum(1))

    def log_responsibilities(self, points: Tensor) -> Tensor:
        """Return log r_k(x), shape (gaussians, points). No r_k is exactly zero."""
        joint = self.log_joint(points).nan_to_num_()
        joint = joint.sub_(joint.amax(0)).clamp_(min=NEGLIGIBLE_EXPONENT)
        return joint.sub_(joint.exp().sum(0).log_())

    def nearest(self, points: Tensor) -> Tensor:
        """Return the index of each point's most responsible Gaussian, shape (points,)."""
        return self.log_joint(points).max(0).indices


def draw_labels(log_responsibilities: Tensor, generator: torch.Generator) -> Tensor:
    """Draw k with probability r_k for each point, from shape (gaussians, points)."""
    edges = log_responsibilities.exp().cumsum(0)
    total = edges.select(0, -1)
    return (edges < (1 - uniform_like(total, generator)) * total).sum(0)


def _metric(factors: Tensor, labels: Tensor) -> Metric:
    if factors.dim() == 3:
        return DenseMetric(factors, labels)
    return DiagonalMetric(factors.index_select(0, labels))


@dataclass(frozen=True)
class Partition(Record):
    """Which mode each point belongs to: that of its most responsible Gaussian."""

    gaussians: Gaussians
    modes: Tensor  # each Gaussian's mode, (gaussians,)
    count: int

    def assign(self, points: Tensor) -> Tensor:
        return self.modes[self.gaussians.nearest(points)]
