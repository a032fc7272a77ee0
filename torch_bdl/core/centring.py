"""A partly non-centred parameterisation of a hierarchy."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_bdl.core.records import Record


class Hierarchy(NamedTuple):
    """The "members": coordinates whose prior has a latent scale. Shapes: (particles, members)."""

    values: Tensor
    locations: Tensor  # of each member's prior, given the earlier sites
    scales: Tensor


@dataclass(frozen=True, eq=False)
class Centring(Record):
    """A partially non-centred parameterisation of the members of a `Hierarchy`.

    Each member's likelihood is approximated by a Gaussian factor exp(r x − p x² / 2). The sampler
    moves z = (x − m) / τ, where N(m, τ²) is the member's prior times that factor. This is the
    non-centred form where the prior is narrower than the likelihood, and the centred form where the
    likelihood is narrower, so there is no funnel in either case.
    """

    precisions: Tensor  # p, (members,)
    pulls: Tensor  # r, (members,)


def conditional(
    locations: Tensor, scales: Tensor, precisions: Tensor, pulls: Tensor
) -> tuple[Tensor, Tensor]:
    """Return m minus the prior's location, and τ. See `Centring` for both."""
    deviations = scales * (1 + precisions * scales.square()).rsqrt()
    return deviations.square() * (pulls - precisions * locations), deviations


def same_centring(first: Centring | None, second: Centring | None) -> bool:
    """Compare by value, since another rank gets a new copy with each message."""
    if first is None or second is None or first is second:
        return first is second
    return first.precisions.equal(second.precisions) and first.pulls.equal(second.pulls)
