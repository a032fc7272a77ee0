"""Fit each Gaussian to the positions and the gradients of its points.

The covariance is the matrix geometric mean of cov(x) and cov(∇V)⁻¹. For a Gaussian mode that is
exact wherever the points lie, so it needs neither many points nor equilibrium. It is fitted as
diagonal scales and then a correction of low rank, after Seyboldt, Carlson and Carpenter's nutpie.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.gaussians import CHUNK, SMALL_MATRIX, Gaussians, draw_labels
from torch_bdl.core.records import converted
from torch_bdl.warmup.numbers import WARMUP


class Moments(NamedTuple):
    """The statistics of each Gaussian's points, in float64."""

    counts: Tensor  # (gaussians, 1)
    centres: Tensor  # the mean offset from the old mean, (gaussians, dim)
    slopes: Tensor  # the mean gradient, (gaussians, dim)
    offsets: Tensor  # centred positions, (gaussians, points, dim), padded with zeros
    gradients: Tensor  # centred gradients, in the same layout


def refit(
    gaussians: Gaussians,
    points: Ensemble,
    labels: Tensor,
    *,
    walls: bool,
    equilibrium: bool = False,
) -> tuple[Gaussians, Tensor]:
    """Return the new Gaussians, and for each the largest change in any log standard deviation.

    Args:
        labels: each point's Gaussian, shape (points,).
        walls: whether the support has walls. V may be flat between them, so that the gradients say
            nothing about the width.
        equilibrium: whether the points are at equilibrium. The gradients may then shrink cov(x)
            only within its sampling error. A larger difference means that the target is not
            Gaussian, and the moves and offspring must still cover it.
    """
    points, labels = _away_from_seams(gaussians, points, labels)
    dim, count = gaussians.dim, len(gaussians)
    rank = min(dim, WARMUP.axes_size // dim * 4 // max(4, count))
    counts = torch.bincount(labels, minlength=count)
    few = counts < min(dim / 3, float(counts.max()) / 4)
    if equilibrium or dim <= SMALL_MATRIX or not few[labels].any():
        return _refit(gaussians, points, labels, rank, walls, equilibrium)
    # In a batch, every fit costs as much as the largest. So fit those with few points apart.
    fits, limits = [], (min(rank, int(counts[few].max())), rank)
    for chosen, limit in zip((few, ~few), limits, strict=True):
        rows, old = chosen[labels].nonzero().squeeze(1), gaussians.take(chosen)
        if chosen is few:
            old = replace(old, axes=old.axes[..., :limit], stretches=old.stretches[:, :limit])
        own = (chosen.cumsum(0) - 1)[labels[rows]]
        fits.append(_refit(old, points.take(rows), own, limit, walls, equilibrium))
    (small, small_change), (large, large_change) = fits
    order = (~few).argsort(stable=True).argsort()
    fitted = replace(small.joined(large), weights=torch.ones_like(gaussians.weights)).take(order)
    return replace(fitted, weights=gaussians.weights), torch.cat([small_change, large_change])[
        order
    ]


def _refit(
    gaussians: Gaussians,
    points: Ensemble,
    labels: Tensor,
    rank: int,
    walls: bool,
    equilibrium: bool,
) -> tuple[Gaussians, Tensor]:
    """As `refit`, in one batch and with at most `rank` axes."""
    old, dim = converted(gaussians, torch.float64), gaussians.dim
    prior = WARMUP.late_prior if equilibrium else WARMUP.early_prior
    counts, centres, slopes, x, g = _moments(old, points, labels, prior)
    freedom = (counts - 1).clamp(min=0) + prior
    noise = (2 * dim / counts.clamp(min=1)).sqrt()
    error = (1 + 1.5 * noise).square()
    growth = 1.0 if walls else WARMUP.late_growth if equilibrium else WARMUP.early_growth

    def ratios(bends: Tensor) -> Tensor:
        """Return fitted variance / var(x), given `bends` = √(var(x) var(∇V))."""
        return bends.reciprocal().clamp(equilibrium / error, growth * error)

    precisions = replace(
        old, scales=1 / old.scales, stretches=1 / old.stretches
    ).deviations.square()
    variances = (x.square().sum(1) + prior * old.deviations.square()) / freedom
    curvatures = (g.square().sum(1) + prior * precisions) / freedom
    scales = (variances * ratios((variances * curvatures).sqrt())).sqrt().clamp(1e-30, 1e30)
    if old.period is not None:  # V may be flat in an angle, as between walls.
        scales = scales.minimum(old.period.where(old.period > 0, math.inf) / 3)
    x, g = x / scales.unsqueeze(1), g * scales.unsqueeze(1)

    rank = min(rank, max(old.rank, x.shape[1] // 4))  # any more would be mostly noise
    span = _span(x, g, old.axes, rank)
    x, g, ratio = x @ span, g @ span, (old.scales / scales).unsqueeze(2)
    old_spread, old_stiffness = (_gram(old.stretched(span * ratio**p, p)) for p in (1, -1))
    spread = (_gram(x) + prior * old_spread) / freedom.unsqueeze(2)
    stiffness = (_gram(g) + prior * old_stiffness) / freedom.unsqueeze(2)
    axes, stretches, bend = _geometric_mean(spread, stiffness, ratios)

    # For a Gaussian, ∇V is linear in x and the fit has no sampling error. Otherwise drop the
    # stretches (sds along the axes) that are within sampling error of 1. With too few points to
    # estimate that error, drop those within a factor of √2.
    misfit = 1 - ((x * g).sum((1, 2)).unsqueeze(1) + prior * span.shape[2]) / freedom / bend
    least = 2 * (misfit.abs() * dim / (counts - dim).clamp(min=1e-9)).sqrt().nan_to_num(1.0)
    least = least.where(counts > dim, 1.0).clamp(1e-3, math.log(2) / 2)
    stretches = stretches.where(stretches.log().abs() > least, 1.0)
    sizes, order = stretches.log().abs().sort(descending=True, stable=True)
    kept = order[:, : min(rank, int((sizes > 0).sum(1).max()))]

    factors = axes * stretches.unsqueeze(1)
    changes = torch.linalg.eigvalsh(_bounded(factors.mT @ old_stiffness @ factors))
    change = torch.cat([changes.abs().log() / 2, ratio.squeeze(2).log() * (rank < dim)], 1)
    axes = span @ axes.take_along_dim(kept.unsqueeze(1), 2)
    new = Gaussians(old.weights, old.means, scales, axes, stretches.gather(1, kept), old.period)
    if not walls:
        # Use the gradient as a control variate: its mean is 0 at equilibrium, so this cancels most
        # of the noise in the mean.
        pull = new.stretched((scales * slopes).unsqueeze(2), 1)
        pull = pull * (2 * noise / pull.norm(dim=1)).clamp(max=1).unsqueeze(2)
        centres = centres - scales * new.stretched(pull, 1).squeeze(2)
    new = replace(new, means=_bounded(old.means + centres))
    dtype = gaussians.means.dtype
    return converted(new, dtype), change.abs().amax(1).to(dtype)


def one_gaussian(points: Ensemble, period: Tensor | None, walls: bool) -> Gaussians:
    """Fit a new Gaussian to all the points."""
    middle, spread = points.positions.mean(0, True), points.positions.std(0, keepdim=True)
    first = Gaussians.from_scales(middle, spread.where(spread > 0, 1.0), period)
    labels = torch.zeros_like(points.potentials, dtype=torch.long)
    return refit(first, points, labels, walls=walls)[0]


def without_noise(gaussians: Gaussians, points: float) -> Gaussians:
    """Drop the axes that this many points could give by chance (Marchenko and Pastur, 1967)."""
    real = gaussians.stretches.log().abs() > math.log1p(math.sqrt(gaussians.dim / points))
    rank = int(real.sum(1).max())  # `refit` puts the largest first.
    stretches = gaussians.stretches.where(real, 1.0)
    return replace(gaussians, axes=gaussians.axes[..., :rank], stretches=stretches[:, :rank])


def shared_out(
    gaussians: Gaussians, points: Ensemble, generator: torch.Generator
) -> tuple[Ensemble, Tensor]:
    """Assign each point to a Gaussian by its responsibilities r, and adjust its gradient.

    The points must be at equilibrium. Gaussian k describes the density r_k π, so the gradient
    becomes that of −log(r_k π): ∇V − ∇V_mixture + C_k⁻¹ (x − m_k).
    """
    if len(gaussians) == 1:
        return points, torch.zeros_like(points.potentials, dtype=torch.long)
    labels, changes = [], []
    for positions in gaussians.chunks(points.positions):
        log_shares = gaussians.log_responsibilities(positions)
        labels.append(draw_labels(log_shares, generator))
        shares = torch.where(log_shares > -20, -log_shares.exp(), 0)
        shares.scatter_add_(0, labels[-1].unsqueeze(0), torch.ones_like(shares[:1]))
        pulls = gaussians.stretched(gaussians.whiten(positions) * shares.unsqueeze(1), -1)
        changes.append((pulls / gaussians.scales.unsqueeze(2)).sum(0).T)
    return points._replace(gradients=points.gradients + torch.cat(changes)), torch.cat(labels)


def _away_from_seams(
    gaussians: Gaussians, points: Ensemble, labels: Tensor
) -> tuple[Ensemble, Tensor]:
    """Drop up to a third of the points: those nearly half a period from their Gaussian's mean.

    There one of two correlated angles wraps before the other, which would hide their correlation.
    """
    if (period := gaussians.period) is None:
        return points, labels
    offsets = displacement(points.positions - gaussians.means[labels], period)
    turns = (offsets.abs() / period).where(period > 0, 0).amax(1)
    rows = (turns <= turns.quantile(2 / 3).clamp(min=0.4)).nonzero().squeeze(1)
    return points.take(rows), labels[rows]


def _moments(gaussians: Gaussians, points: Ensemble, labels: Tensor, prior: float) -> Moments:
    counts = torch.bincount(labels, minlength=len(gaussians))
    # Limit the points per Gaussian, so that one heavy Gaussian does not cause much padding.
    most = max(len(labels) // len(gaussians), 2 * CHUNK // gaussians.means.numel())
    places = torch.arange(max(1, min(most, int(counts.max()))), device=labels.device)
    present = (places < counts.unsqueeze(1)).unsqueeze(2)
    rows = ((counts.cumsum(0) - counts).unsqueeze(1) + places).clamp(max=len(labels) - 1)
    rows, counts = labels.argsort(stable=True)[rows], present.sum(1).double()

    def centred(values: Tensor) -> tuple[Tensor, Tensor]:
        padded = _bounded(values.double())[rows].mul_(present)
        total = padded.sum(1)
        padded.sub_((total / counts.clamp(min=1)).unsqueeze(1)).mul_(present)
        return total / (counts + prior), padded

    centres, x = centred(displacement(points.positions - gaussians.means[labels], gaussians.period))
    slopes, g = centred(points.gradients)
    return Moments(counts, centres, slopes, x, g)


def _span(x: Tensor, g: Tensor, old_axes: Tensor, rank: int) -> Tensor:
    """Return orthonormal columns that span the widest, the narrowest and the old directions."""
    gaussians, points, dim = x.shape
    if dim <= 3 * rank:
        return torch.eye(dim, dtype=x.dtype, device=x.device).expand(gaussians, -1, -1)
    columns = [old_axes]
    for rows in (x, g):
        leading = rows[:, :: max(1, points // max(rank, 1))][:, :rank].mT
        for _ in range(3):  # of subspace iteration
            leading = torch.linalg.qr(rows.mT @ (rows @ leading)).Q
        columns.append(leading)
    return torch.linalg.qr(torch.cat(columns, 2)).Q


def _geometric_mean(
    spread: Tensor, stiffness: Tensor, ratios: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the axes and sds of the matrix geometric mean of cov(x) and cov(∇V)⁻¹.

    Also return tr (cov(x) cov(∇V))^½, which is dim for a Gaussian.
    """
    variances, axes = torch.linalg.eigh(_bounded(spread))
    root = axes * variances.clamp(min=1e-14).sqrt().unsqueeze(1)
    curvatures, axes = torch.linalg.eigh(_bounded(root.mT @ stiffness @ root))
    bends = curvatures.clamp(min=1e-24).sqrt()
    factors = root @ axes * ratios(bends).sqrt().unsqueeze(1)
    variances, axes = torch.linalg.eigh(_gram(factors.mT))
    return axes, variances.clamp(1e-12, 1e12).sqrt(), bends.sum(1, keepdim=True)


def _gram(rows: Tensor) -> Tensor:
    return rows.mT @ rows


def _bounded(values: Tensor) -> Tensor:
    """Remove NaN and overflow, which arise when particles drift along a flat direction."""
    return values.nan_to_num().clamp(-1e30, 1e30)
