"""Fit each Gaussian to the positions and the gradients of its points.

The covariance is the matrix geometric mean of cov(x) and cov(∇V)⁻¹. For a Gaussian mode that is
exact wherever the points lie, so it needs neither many points nor equilibrium.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import Gaussians, draw_labels

# Points on the old fit that are added to the real ones: next to none while a mode is still being
# approached, and at equilibrium enough to steady a mode that holds few particles.
EARLY_PRIOR, LATE_PRIOR = 0.02, 8.0
# The gradients may widen a variance by this factor at most: early on, and at equilibrium or
# between walls, where a flat V says nothing about width.
EARLY_GROWTH, LATE_GROWTH = 1e4, 2.0
# Elements of the (gaussians, dim, points) tensor held at once.
CHUNK = 2**21


class Whitened(NamedTuple):
    """One Gaussian's points in its own coordinates, where a perfect fit has the two equal."""

    positions: Tensor  # L⁻¹ (x − m), (points, dim)
    gradients: Tensor  # Lᵀ ∇V, (points, dim)


def whiten_by_label(gaussians: Gaussians, points: Ensemble, labels: Tensor) -> list[Whitened]:
    """Sort the points by Gaussian. The result is in float64, as the fits square it."""
    counts = torch.bincount(labels, minlength=len(gaussians)).tolist()
    order = labels.argsort(stable=True)
    offsets = displacement(points.positions - gaussians.means[labels], gaussians.period)
    times = torch.matmul if gaussians.dense else torch.mul
    inverses = gaussians.inverses.mT if gaussians.dense else gaussians.inverses
    return [
        Whitened(_bounded(times(offset, inverse)), _bounded(times(gradient, factor)))
        for offset, gradient, inverse, factor in zip(
            offsets[order].double().split(counts),
            points.gradients[order].double().split(counts),
            inverses.double(),
            gaussians.factors.double(),
            strict=True,
        )
    ]


def whiten_by_responsibility(
    gaussians: Gaussians, points: Ensemble, generator: torch.Generator
) -> list[Whitened]:
    """Share out points at equilibrium.

    Gaussian k describes r_k π, whose gradient of −log is ∇V − ∇V_mixture + C_k⁻¹ (x − m_k).
    """
    labels, pulls = [], []
    for positions in points.positions.split(chunk_size(gaussians)):
        log_shares = gaussians.log_responsibilities(positions)
        labels.append(draw_labels(log_shares, generator))
        shares = torch.where(log_shares > -20, log_shares.exp(), 0)
        weighted = gaussians.whiten(positions) * shares.unsqueeze(1)
        if gaussians.dense:
            pulls.append(weighted.flatten(0, 1).T @ gaussians.inverses.flatten(0, 1))
        else:
            pulls.append((gaussians.inverses.unsqueeze(2) * weighted).sum(0).T)
    residuals = points._replace(gradients=points.gradients - torch.cat(pulls))
    groups = whiten_by_label(gaussians, residuals, torch.cat(labels))
    return [Whitened(z, residual + z) for z, residual in groups]


def chunk_size(gaussians: Gaussians) -> int:
    return max(1, CHUNK // gaussians.means.numel())


def refit(
    gaussians: Gaussians, groups: list[Whitened], *, equilibrium: bool, walls: bool
) -> tuple[Gaussians, Tensor]:
    """Return the new fit, and the largest |log| of the change in any standard deviation of each.

    At equilibrium the gradients narrow cov(x) by no more than its sampling error. Any more is the
    target's departure from a Gaussian, which offspring must cover.
    """
    prior = LATE_PRIOR if equilibrium else EARLY_PRIOR
    counts = groups[0].positions.new_tensor([len(group.positions) for group in groups])
    noise = (2 * gaussians.means.shape[1] / counts.clamp(min=1)).sqrt().unsqueeze(1)
    centre, spread = _moments([group.positions for group in groups], prior, gaussians.dense)
    slope, stiffness = _moments([group.gradients for group in groups], prior, gaussians.dense)

    error = (1 + 1.5 * noise).square()
    lowest = 1 / error if equilibrium else torch.zeros_like(error)
    highest = error * (1.0 if walls else LATE_GROWTH if equilibrium else EARLY_GROWTH)
    if gaussians.dense:
        variances, axes = torch.linalg.eigh(spread)
        root = axes * variances.clamp(min=1e-12).sqrt().unsqueeze(1)
        curvatures, axes = torch.linalg.eigh(root.mT @ stiffness @ root)
        ratios = curvatures.clamp(min=1e-24).rsqrt().clamp(lowest, highest)
        factors = root @ axes * ratios.sqrt().unsqueeze(1)
        slope = (slope.unsqueeze(1) @ factors).squeeze(1)
        change = torch.linalg.svdvals(factors).log().abs().amax(1)
    else:
        factors = (spread * (spread * stiffness).rsqrt().clamp(lowest, highest)).sqrt()
        slope = slope * factors
        change = factors.log().abs().amax(1)
    if not walls:
        # The mean gradient is 0 at equilibrium, which cancels most of the noise in the mean.
        slope = slope * (2 * noise / slope.norm(dim=1, keepdim=True)).clamp(max=1)
        centre = centre - _times(factors, slope)
    return composed(gaussians, centre, factors), change.to(gaussians.means.dtype)


def composed(gaussians: Gaussians, centres: Tensor, factors: Tensor) -> Gaussians:
    """Return N(centres[k], factors[k] factors[k]ᵀ), given in Gaussian k's whitened coordinates."""
    dtype, old = gaussians.means.dtype, gaussians.factors.double()
    means = gaussians.means + _times(old, centres)
    if gaussians.dense:
        # Rounded first, so that the inverse and the volume are those of the factor that is kept.
        new = (old @ factors).to(dtype).double()
        scales = new.norm(dim=2, keepdim=True)
        inverses = torch.linalg.inv_ex(new / scales).inverse / scales.mT
        log_volumes = torch.linalg.slogdet(new / scales).logabsdet + scales.log().sum((1, 2))
    else:
        new = old * factors
        inverses, log_volumes = new.reciprocal(), new.log().sum(1)
    fitted = dict(means=means, factors=new, inverses=inverses, log_volumes=log_volumes)  # noqa: C408
    fitted = {name: tensor.to(dtype) for name, tensor in fitted.items()}
    sound = torch.cat([t.reshape(len(means), -1) for t in fitted.values()], 1).isfinite().all(1)
    for name, tensor in fitted.items():
        tensor[~sound] = getattr(gaussians, name)[~sound]
    return replace(gaussians, **fitted)


def _moments(groups: list[Tensor], prior: float, dense: bool) -> tuple[Tensor, Tensor]:
    """Return each group's mean and covariance, shrunk towards N(0, I) by `prior` points."""
    means, spreads = [], []
    for points in groups:
        count, dim = points.shape
        means.append(points.sum(0) / (count + prior))
        offsets = points - points.sum(0) / max(count, 1)
        if dense and count >= 2 * dim:
            scatter = offsets.T @ offsets
            scatter.diagonal().add_(prior)
        else:
            scatter = offsets.square().sum(0) + prior
            scatter = scatter.diag_embed() if dense else scatter
        spreads.append(scatter / (max(count - 1, 0) + prior))
    return torch.stack(means), torch.stack(spreads)


def _bounded(values: Tensor) -> Tensor:
    """Particles that run off in a flat direction overflow, and a NaN would stop the fit."""
    return values.nan_to_num().clamp(-1e30, 1e30)


def _times(factors: Tensor, vectors: Tensor) -> Tensor:
    return (factors @ vectors.unsqueeze(2)).squeeze(2) if factors.dim() == 3 else factors * vectors
