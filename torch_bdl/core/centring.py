"""A partly non-centred parameterisation of a hierarchy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.records import Record, parts


class Hierarchy(NamedTuple):
    """The "members": coordinates whose prior has a latent scale.

    An "effect" is the members along one site's longest axis, such as the levels of a factor.
    """

    values: Tensor  # (particles, members)
    locations: Tensor  # of each member's prior, given the earlier sites; likewise
    scales: Tensor
    columns: Tensor  # the members' indices among all coordinates, (members,)
    effects: Tensor  # each member's effect, (members,)
    intercepts: Tensor  # the indices of the coordinates that might make up for an effect's shift

    def total(self, values: Tensor) -> Tensor:
        """Return for each member the sum of values (..., members) over its effect."""
        return torch.zeros_like(values).index_add_(-1, self.effects, values)[..., self.effects]


@dataclass(frozen=True, eq=False)
class Intercepts(Record):
    """Coordinates that follow the effects' mean offsets from their priors' locations.

    The sampler moves x − slopes @ weights @ offsets, which the data fix whatever the scales are.
    The offsets are computed with these coordinates at `anchors`, so the Jacobian is 1.
    """

    columns: Tensor  # (intercepts,)
    anchors: Tensor  # (intercepts,)
    slopes: Tensor  # (intercepts, shifting effects)
    weights: Tensor  # (shifting effects, members)

    def anchored(self, z: Tensor) -> Tensor:
        """Put these coordinates of z (..., dim) at their anchors."""
        chosen = z.new_zeros(z.shape[-1], dtype=torch.bool).index_fill(0, self.columns, True)
        anchors = z.new_zeros(z.shape[-1]).index_copy(0, self.columns, self.anchors.to(z))
        return torch.where(chosen, anchors, z)

    def change(self, offsets: Tensor, dim: int) -> Tensor:
        """Return x − z, shape (..., dim), for offsets (..., members)."""
        slopes = self.slopes.new_zeros(dim, len(self.weights))
        slopes = slopes.index_copy(0, self.columns, self.slopes).to(offsets)
        return offsets @ self.weights.to(offsets).T @ slopes.T


@dataclass(frozen=True, eq=False)
class Centring(Record):
    """A partially non-centred parameterisation of the members of a `Hierarchy`.

    Each member's likelihood is approximated by a Gaussian factor exp(r x − p x² / 2). The sampler
    moves z = (x − m) / τ, where N(m, τ²) is the member's prior times that factor. This is the
    non-centred form where the prior is narrower than the likelihood, and the centred form where the
    likelihood is narrower, so there is no funnel in either case.

    With crossed effects, the data fix only the differences within an effect: an intercept or
    another effect can make up for a shift c of all its members. So the factor is taken at x − c,
    and c ~ N(0, v) is integrated out.
    """

    precisions: Tensor  # p, (members,)
    pulls: Tensor  # r, (members,)
    variances: Tensor | None = None  # v, (members,), equal within an effect; None if all are 0
    intercepts: Intercepts | None = None


class Conditional:
    """The Gaussian of the members' offsets from their priors' locations, as `Centring` defines it.

    Its covariance is T (I + κ u uᵀ) T within an effect, where T = diag(τ), u = τ p, and κ is the
    variance of c given the priors.

    Args:
        total: gives each member the sum over its effect.
    """

    def __init__(
        self,
        locations: Tensor,
        scales: Tensor,
        centring: Centring,
        total: Callable[[Tensor], Tensor],
    ) -> None:
        precisions, variances = centring.precisions, centring.variances
        shrinkage = (1 + precisions * scales.square()).rsqrt()
        pulls = centring.pulls - precisions * locations
        self.deviations, self.total = scales * shrinkage, total
        self.stretches: Tensor | None = None  # the factor by which c widens the direction u
        if variances is not None:
            kappa = variances / (1 + variances * total(precisions * shrinkage.square()))
            pulls = pulls - precisions * kappa * total(pulls * shrinkage.square())
            self.direction = self.deviations * precisions
            self.stretches = (1 + kappa * total(self.direction.square())).sqrt()
            self.gains = kappa / (1 + self.stretches) * self.direction
        self.means = self.deviations.square() * pulls

    def offsets(self, z: Tensor) -> Tensor:
        if self.stretches is not None:
            z = z + self.gains * self.total(self.direction * z)
        return self.means + self.deviations * z

    def standardised(self, offsets: Tensor) -> Tensor:
        """Undo `offsets`."""
        z = (offsets - self.means) / self.deviations
        if self.stretches is None:
            return z
        return z - self.gains / self.stretches * self.total(self.direction * z)

    def log_widths(self, unit: Tensor | float = 1.0) -> Tensor:
        """Return each member's share of the log Jacobian of z → offsets / unit."""
        logs = (self.deviations / unit).log()
        if self.stretches is None:
            return logs
        return logs + self.stretches.log() / self.total(torch.ones_like(logs))


def same_centring(first: object, second: object) -> bool:
    """Compare two centrings by value, since another rank gets a new copy with each message."""
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.equal(second)
    return all(map(same_centring, parts(first).values(), parts(second).values()))
