"""Split a Gaussian in two if that fits its points better, as for a curve, skew or heavy tail."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians
from torch_bdl.warmup.numbers import WARMUP


class Children(NamedTuple):
    """The Gaussians that replace a split one, in its whitened coordinates."""

    weights: Tensor  # (children,)
    means: Tensor  # (children, dim)
    factors: Tensor  # lower triangular, (children, dim, dim)

    def log_joint(self, points: Tensor) -> Tensor:
        offsets = points.T - self.means.unsqueeze(2)
        whitened = torch.linalg.solve_triangular(self.factors, offsets, upper=False)
        heights = self.weights.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return heights.unsqueeze(1) - whitened.square().sum(1) / 2


def split(gaussians: Gaussians, points: Ensemble, labels: Tensor) -> tuple[Gaussians, Tensor]:
    """Return the Gaussians after splitting, and the index of each one's parent.

    Args:
        points: with the gradients and the `labels` that `shared_out` gives them.
    """
    parents = torch.arange(len(gaussians), device=labels.device)
    enough = torch.bincount(labels, minlength=len(gaussians)) >= WARMUP.split_points_per_dim * (
        points.dim + 2
    )
    misfits = {}
    for k in parents[enough].tolist():
        own = points.take((labels == k).nonzero().squeeze(1))
        z = gaussians.take(parents[k : k + 1]).whiten(own.positions)[0].T.double()
        residuals = (own.gradients.double() @ gaussians.dense.factors[k].double() - z).norm(dim=1)
        if (misfit := float(residuals.square().clamp(max=100).mean())) > WARMUP.tolerated_misfit:
            misfits[k] = misfit * len(z), z, residuals.nan_to_num(1e30, 1e30)
    worst = sorted(misfits, key=lambda k: -misfits[k][0])[: WARMUP.most_splits]
    found = {k: pair for k in worst if (pair := _two_gaussians(*misfits[k][1:])) is not None}
    if not found:
        return gaussians, parents

    parents = torch.cat([parents, parents.new_tensor(list(found))])
    weights, means = gaussians.weights[parents], gaussians.means[parents]
    factors = gaussians.dense.factors[parents].double()
    for second, (first, pair) in enumerate(found.items(), len(gaussians)):
        both = [first, second]
        weights[both] *= pair.weights.to(weights.dtype)
        means[both] += (pair.means @ factors[first].T).to(means.dtype)
        factors[both] = factors[first] @ pair.factors
    return Gaussians.from_factors(weights, means, factors, gaussians.period), parents


def _two_gaussians(z: Tensor, residuals: Tensor) -> Children | None:
    """Fit two Gaussians by EM on half of the points, and test them on the other half.

    Two initial splits are tried. Return None if neither is enough better than one Gaussian.
    """
    if not z.abs().max() < math.sqrt(torch.finfo(torch.float32).max):  # the points have diverged
        return None
    residual = residuals.unsqueeze(1)
    centred = z - z.mean(0)
    weighted = centred * residual.minimum(residual.quantile(0.95))
    least_linear = torch.linalg.eigh(weighted.T @ weighted).eigenvectors[:, -1]
    radius = centred.norm(dim=1)
    # The points are ordered by particle, so the two halves share few particles.
    train, test = slice(len(z) // 2), slice(len(z) // 2, None)
    one = _fitted(z[train], torch.ones_like(z[train, :1].T)).log_joint(z[test])[0]

    best, best_gain = None, WARMUP.split_gain
    for side in (centred @ least_linear > 0, radius > radius.quantile(0.7)):
        shares = torch.stack([side[train], ~side[train]]).to(z.dtype)
        for _ in range(WARMUP.em_steps):
            pair = _fitted(z[train], shares)
            shares = pair.log_joint(z[train]).softmax(0)
        gains = (pair.log_joint(z[test]).logsumexp(0) - one).clamp(-10, 10)
        gain = float(gains.mean() - 2 * gains.std() / len(gains) ** 0.5)
        if gain > best_gain:
            best, best_gain = _fitted(z, pair.log_joint(z).softmax(0)), gain
    return best


def _fitted(points: Tensor, shares: Tensor) -> Children:
    """The M step, for points (points, dim) and responsibilities (children, points)."""
    # Add two pseudo-points from N(0, I / 4), so that no child collapses on a few duplicates.
    counts = shares.sum(1) + 2
    means = shares @ points / counts.unsqueeze(1)
    offsets = points.T - means.unsqueeze(2)
    scatter = (offsets * shares.unsqueeze(1)) @ offsets.mT
    scatter.diagonal(dim1=1, dim2=2).add_(2 / 4)
    factors = torch.linalg.cholesky_ex(scatter / counts.view(-1, 1, 1)).L
    return Children(counts / counts.sum(), means, factors)
