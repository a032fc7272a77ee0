"""The parameterisation in which the sampler works, as chosen by warm-up."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_bdl.core.records import Record
from torch_bdl.core.rotation import Rotation
from torch_bdl.core.symmetry import Cell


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


@dataclass(frozen=True)
class Frame(Record):
    """The changes of precision and of coordinates between the model and the sampler."""

    wide: bool = False  # whether a model of lower precision is run in float64
    centring: Centring | None = None
    cell: Cell | None = None  # with label switching, the one labelling that is sampled
    rotation: Rotation | None = None  # a rotational symmetry that is removed from the coordinates
