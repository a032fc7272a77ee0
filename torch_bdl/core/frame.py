"""The coordinates, the precision and the copy in which the sampler works. Warm-up picks them."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_bdl.core.records import Record
from torch_bdl.core.rotation import Rotation
from torch_bdl.core.symmetry import Cell


class Hierarchy(NamedTuple):
    """The coordinates whose prior has a latent scale. Each has shape (particles, members)."""

    values: Tensor
    locations: Tensor  # of each one's prior, given the sites before it
    scales: Tensor


@dataclass(frozen=True, eq=False)
class Centring(Record):
    """For each member of a hierarchy, a factor exp(r x − p x² / 2) that stands in for its data.

    The sampler moves z = (x − m) / τ, where N(m, τ²) is the member's prior times that factor. This
    is the non-centred form where the prior is the narrower of the two, and the centred one where
    the data are, so it has no neck at either end.
    """

    precisions: Tensor  # p, (members,)
    pulls: Tensor  # r, (members,)


def conditional(
    locations: Tensor, scales: Tensor, precisions: Tensor, pulls: Tensor
) -> tuple[Tensor, Tensor]:
    """Return m less the prior's location, and τ, as described on `Centring`."""
    deviations = scales * (1 + precisions * scales.square()).rsqrt()
    return deviations.square() * (pulls - precisions * locations), deviations


@dataclass(frozen=True)
class Frame(Record):
    wide: bool = False  # whether a model of lower precision is run in float64
    centring: Centring | None = None
    cell: Cell | None = None  # the one copy of a symmetric posterior that the particles keep to
    rotation: Rotation | None = None  # that is taken out of the coordinates
