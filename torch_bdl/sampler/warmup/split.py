"""Split a Gaussian in two where that describes its points better: a bend, a skew, a heavy tail."""

import torch
from torch import Tensor

from torch_bdl.core.gaussians import Gaussians
from torch_bdl.sampler.warmup.fit import Whitened, composed

# Mean |Lᵀ∇V − L⁻¹(x − m)|² below which one Gaussian is near enough.
MISFIT = 0.3
# Points needed for each dimension, so that half of them can fit two covariances.
POINTS_PER_DIM = 25
# The gain in held-out log density, per point, that pays for the slower sweeps.
GAIN = 0.04
# The worst Gaussians tried in a round, and the EM steps for each. A rough fit will do: it is
# refitted a round later.
CANDIDATES, EM_STEPS = 8, 12
# Points of N(0, I / 4) added to each child, so that none collapses on a few duplicates.
PRIOR = 2.0


def split(gaussians: Gaussians, groups: list[Whitened]) -> tuple[Gaussians, Tensor]:
    """Return the Gaussians after splitting, and the index of each one's parent."""
    parents = list(range(len(gaussians)))
    if not gaussians.dense:
        return gaussians, torch.tensor(parents, device=gaussians.means.device)
    dim = gaussians.means.shape[1]
    misfits = {
        k: float((group.gradients - group.positions).square().sum(1).clamp(max=100).mean())
        for k, group in enumerate(groups)
        if len(group.positions) >= POINTS_PER_DIM * (dim + 2)
    }
    worst = sorted(misfits, key=lambda k: -misfits[k] * len(groups[k].positions))
    found = {k: _two_gaussians(groups[k]) for k in worst[:CANDIDATES] if misfits[k] > MISFIT}
    children = {k: pair for k, pair in found.items() if pair is not None}
    parents += children
    rows = torch.tensor(parents, device=gaussians.means.device)
    if not children:
        return gaussians, rows

    identity = torch.eye(dim, dtype=torch.float64, device=rows.device)
    shares, centres = identity.new_ones(len(rows)), identity.new_zeros(len(rows), dim)
    factors = identity.repeat(len(rows), 1, 1)
    for second, (first, pair) in enumerate(children.items(), len(gaussians)):
        both = [first, second]
        shares[both], centres[both], factors[both] = pair.weights, pair.means, pair.factors
    weights = gaussians.weights[rows] * shares.to(gaussians.weights.dtype)
    return composed(gaussians.take(rows), centres, factors).weighted(weights), rows


def _two_gaussians(group: Whitened) -> Gaussians | None:
    """Fit on every second point, from two first guesses, and judge on the others."""
    z = group.positions
    residual = (group.gradients - z).norm(dim=1, keepdim=True)
    centred = z - z.mean(0)
    weighted = centred * residual.minimum(residual.quantile(0.95))
    least_linear = torch.linalg.eigh(weighted.T @ weighted).eigenvectors[:, -1]
    radius = centred.norm(dim=1)
    # The points come particle by particle, so the two halves share few particles.
    train, test = slice(len(z) // 2), slice(len(z) // 2, None)
    one = _fitted(z[train], torch.ones_like(z[train, :1].T)).log_joint(z[test])[0]

    best, best_gain = None, GAIN
    for side in (centred @ least_linear > 0, radius > radius.quantile(0.7)):
        shares = torch.stack([side[train], ~side[train]]).to(z.dtype)
        for _ in range(EM_STEPS):
            pair = _fitted(z[train], shares)
            shares = pair.log_joint(z[train]).softmax(0)
        gains = (pair.log_joint(z[test]).logsumexp(0) - one).clamp(-10, 10)
        gain = float(gains.mean() - 2 * gains.std() / len(gains) ** 0.5)
        if gain > best_gain:
            best, best_gain = _fitted(z, pair.log_joint(z).softmax(0)), gain
    return best


def _fitted(points: Tensor, shares: Tensor) -> Gaussians:
    """The M step, for points (points, dim) and responsibilities (gaussians, points)."""
    counts = shares.sum(1) + PRIOR
    means = shares @ points / counts.unsqueeze(1)
    offsets = points.T - means.unsqueeze(2)
    identity = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
    scatter = (offsets * shares.unsqueeze(1)) @ offsets.mT + PRIOR / 4 * identity
    factors = torch.linalg.cholesky_ex(scatter / counts.view(-1, 1, 1)).L
    inverses = torch.linalg.solve_triangular(factors, identity, upper=False)
    log_volumes = factors.diagonal(dim1=1, dim2=2).log().sum(1)
    return Gaussians(counts / counts.sum(), means, factors, inverses, log_volumes)
