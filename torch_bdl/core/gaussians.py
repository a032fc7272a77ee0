"""A Gaussian mixture that approximates the posterior. One mode may need several Gaussians."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.cached import cached_property
from torch_bdl.core.ensemble import uniform_like
from torch_bdl.core.metric import DenseMetric, DiagonalMetric, LowRankMetric, Metric
from torch_bdl.core.records import Record

# Log terms are clamped to this far below the largest. Smaller ones would not change a sum, and exp
# is very slow where it underflows.
NEGLIGIBLE_EXPONENT = -60.0
# `Gaussians.flattened` mixes the weights w with weights proportional to √w, which get this share.
FLATTENING = 0.3
# Up to this dimension, one product with a dense matrix is faster than the low-rank form's several.
SMALL_MATRIX = 48
# The most elements in one (gaussians, dim, points) tensor, to bound memory.
CHUNK = 2**21


def log_sum(terms: Tensor) -> Tensor:
    """Return logsumexp over the first axis, without the cost of underflow."""
    top = terms.amax(0)
    return (terms - top).clamp_(min=NEGLIGIBLE_EXPONENT).exp_().sum(0).log_().add_(top)


def choose(weights: Tensor, uniform: Tensor) -> Tensor:
    """Turn uniform numbers into indices drawn in proportion to `weights`, of shape (choices,)."""
    edges = weights.cumsum(0) / weights.sum()
    return torch.searchsorted(edges, uniform, right=True).clamp_(max=len(weights) - 1)


class Dense(NamedTuple):
    factors: Tensor  # L, (gaussians, dim, dim)
    inverses: Tensor  # L⁻¹, likewise
    log_volumes: Tensor  # log |det L|, (gaussians,)


@dataclass(frozen=True)
class Gaussians(Record):
    """The mixture Σ_k w_k N(m_k, L_k L_kᵀ), with L = diag(s) (I + U (diag(λ) − I) Uᵀ).

    At rank 0 a covariance is diagonal, and at rank `dim` it is a full matrix. In results with one
    value for each point, the points are on the last axis.
    """

    weights: Tensor  # (gaussians,), summing to 1
    means: Tensor  # (gaussians, dim)
    scales: Tensor  # s, (gaussians, dim)
    axes: Tensor  # U, (gaussians, dim, rank), orthonormal in the columns where λ is not 1
    stretches: Tensor  # λ, (gaussians, rank)
    period: Tensor | None = None  # (dim,), 0 where a coordinate is not periodic

    @classmethod
    def from_scales(
        cls, means: Tensor, scales: Tensor, period: Tensor | None = None
    ) -> "Gaussians":
        """Return equally weighted Gaussians with standard deviations `scales`, shaped as means."""
        weights = means.new_full((len(means),), 1 / len(means))
        axes, stretches = means.new_empty(*means.shape, 0), means.new_empty(len(means), 0)
        return cls(weights, means, scales, axes, stretches, period)

    @classmethod
    def from_factors(
        cls, weights: Tensor, means: Tensor, factors: Tensor, period: Tensor | None = None
    ) -> "Gaussians":
        """Return Gaussians with covariance F Fᵀ, for factors F of shape (gaussians, dim, dim)."""
        scales = factors.double().norm(dim=2)
        axes, stretches, _ = torch.linalg.svd(factors.double() / scales.unsqueeze(2))
        scales, axes, stretches = (part.to(means.dtype) for part in (scales, axes, stretches))
        return cls(weights / weights.sum(), means, scales, axes, stretches, period)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def rank(self) -> int:
        return self.stretches.shape[1]

    @cached_property
    def dense(self) -> Dense:
        """The factors L as dense matrices."""
        axes, scales = self.axes.double(), self.scales.double().unsqueeze(2)
        shapes = (axes * (self.stretches.double() - 1).unsqueeze(1)) @ axes.mT
        shapes.diagonal(dim1=1, dim2=2).add_(1)
        # Rounded first, so that the inverse and the volume are those of the factor that is kept.
        factors = (scales * shapes).to(self.means.dtype)
        shapes = factors / scales
        inverses = torch.linalg.inv_ex(shapes).inverse / scales.mT
        log_volumes = torch.linalg.slogdet(shapes).logabsdet + scales.log().sum((1, 2))
        return Dense(factors, inverses.to(factors.dtype), log_volumes.to(factors.dtype))

    @property
    def _dense_is_quicker(self) -> bool:
        return self.rank > 0 and self.dim <= 2 * self.rank + SMALL_MATRIX

    @cached_property
    def log_volumes(self) -> Tensor:
        """log |det L|, shape (gaussians,)."""
        if self._dense_is_quicker:
            return self.dense.log_volumes
        return self.scales.log().sum(1) + self.stretches.log().sum(1)

    @cached_property
    def deviations(self) -> Tensor:
        """Each coordinate's standard deviation, shape (gaussians, dim)."""
        change = self.axes.double().square() @ (self.stretches.double().square() - 1).unsqueeze(2)
        return self.scales * (1 + change.squeeze(2)).clamp(min=1e-12).sqrt().to(self.scales.dtype)

    @cached_property
    def log_heights(self) -> Tensor:
        """log w_k N(m_k; m_k, C_k), shape (gaussians, 1)."""
        constant = self.dim * math.log(2 * math.pi) / 2
        return (self.weights.log() - self.log_volumes - constant).unsqueeze(1)

    @cached_property
    def flattened(self) -> "Gaussians":
        """The mixture with more even weights, so that birth-death proposes rare modes more."""
        roots = self.weights.sqrt()
        return self.weighted(self.weights.lerp(roots / roots.sum(), FLATTENING))

    @cached_property
    def inverted(self) -> "Gaussians":
        """Gaussians whose metric applies L⁻¹ in `whiten`, and L⁻ᵀ in `velocity`."""
        return replace(self, scales=1 / self.scales, stretches=1 / self.stretches)

    def narrowest(self) -> float:
        """Return the smallest sd in any direction, or in high dimensions a lower bound on it."""
        if self._dense_is_quicker:
            return float(torch.linalg.svdvals(self.dense.factors).min())
        return float((self.scales.amin(1) * pad(self.stretches, (0, 1), value=1.0).amin(1)).min())

    def take(self, rows: Tensor) -> "Gaussians":
        parts = (self.weights, self.means, self.scales, self.axes, self.stretches)
        weights, means, scales, axes, stretches = (part[rows] for part in parts)
        return Gaussians(weights / weights.sum(), means, scales, axes, stretches, self.period)

    def joined(self, other: "Gaussians") -> "Gaussians":
        """Return both sets, each with half of the weight."""
        rank = max(self.rank, other.rank)

        def parts(each: Gaussians) -> tuple[Tensor, ...]:
            axes = pad(each.axes, (0, rank - each.rank))
            stretches = pad(each.stretches, (0, rank - each.rank), value=1.0)
            return each.weights / 2, each.means, each.scales, axes, stretches

        pairs = zip(parts(self), parts(other), strict=True)
        weights, means, scales, axes, stretches = map(torch.cat, pairs)
        return Gaussians(weights, means, scales, axes, stretches, self.period)

    def weighted(self, weights: Tensor) -> "Gaussians":
        reweighted = replace(self, weights=weights / weights.sum())
        if "dense" in vars(self):  # expensive to compute, and independent of the weights
            vars(reweighted)["dense"] = self.dense
        return reweighted

    def metric(self, labels: Tensor) -> Metric:
        """Give particle i the covariance of Gaussian labels[i]."""
        if self._dense_is_quicker:
            return DenseMetric(self.dense.factors, labels)
        if self.rank:
            return LowRankMetric(self.scales, self.axes, self.stretches, labels)
        return DiagonalMetric(self.scales.index_select(0, labels))

    def whiten(self, points: Tensor) -> Tensor:
        """Return L_k⁻¹ (x − m_k) in shape (gaussians, dim, points).

        Args:
            points: (points, dim), or (gaussians, points, dim) to give each Gaussian its own points.
        """
        columns = points.mT
        if self.dim <= SMALL_MATRIX:  # Torch is slow when the innermost axis is short.
            columns = columns.clone(memory_format=torch.contiguous_format)
        offsets = columns - self.means.unsqueeze(2)
        if self.period is not None:
            offsets = displacement(offsets.mT, self.period).mT
        if self._dense_is_quicker:
            return self.dense.inverses.bmm(offsets)
        return self.stretched(offsets.div_(self.scales.unsqueeze(2)), -1)

    def stretched(self, columns: Tensor, power: float) -> Tensor:
        """Apply (I + U (diag(λ) − I) Uᵀ)^power to columns of shape (gaussians, dim, points)."""
        if not self.rank:
            return columns
        along = self.axes.mT.bmm(columns) * (self.stretches**power - 1).unsqueeze(2)
        return columns.baddbmm(self.axes, along)

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        """Split points (points, dim) into chunks small enough for `whiten` to fit in memory."""
        return points.split(max(1, CHUNK // self.means.numel()))

    def log_terms(self, squared_distances: Tensor) -> Tensor:
        """Return log w_k N(x; m_k, C_k) from |L_k⁻¹ (x − m_k)|², shape (gaussians, points)."""
        return torch.add(self.log_heights, squared_distances, alpha=-0.5)

    def log_joint(self, points: Tensor) -> Tensor:
        """Return log w_k N(x; m_k, C_k), shape (gaussians, points)."""
        return self.log_terms(self.whiten(points).square_().sum(1))

    def log_responsibilities(self, points: Tensor) -> Tensor:
        """Return log r_k(x), shape (gaussians, points).

        The responsibility r_k(x) is the probability that x came from Gaussian k. It is never 0.
        """
        joint = self.log_joint(points).nan_to_num_()
        joint = joint.sub_(joint.amax(0)).clamp_(min=NEGLIGIBLE_EXPONENT)
        return joint.sub_(joint.exp().sum(0).log_())

    def nearest(self, points: Tensor) -> Tensor:
        """Return the index of each point's most probable Gaussian, shape (points,)."""
        return torch.cat([self.log_joint(chunk).max(0).indices for chunk in self.chunks(points)])


def draw_labels(log_responsibilities: Tensor, generator: torch.Generator) -> Tensor:
    """Draw a Gaussian k for each point, given log probabilities of shape (gaussians, points)."""
    edges = log_responsibilities.exp().cumsum(0)
    total = edges.select(0, -1)
    return (edges < (1 - uniform_like(total, generator)) * total).sum(0)


@dataclass(frozen=True)
class Partition(Record):
    """Assigns each point to a mode: the mode of its most probable Gaussian."""

    gaussians: Gaussians
    modes: Tensor  # each Gaussian's mode, (gaussians,)
    count: int  # the number of modes

    def assign(self, points: Tensor) -> Tensor:
        return self.modes[self.gaussians.nearest(points)]
