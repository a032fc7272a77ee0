"""Convert between positions and values.

Values are the sites' constrained values, flattened and concatenated: shape (draws, entries).
"""

from collections.abc import Mapping
from typing import Protocol

import torch
from torch import Tensor


class Sites(Protocol):
    """The part of a target that maps positions to sites and back."""

    shapes: dict[str, torch.Size]

    def constrain(self, positions: Tensor, /) -> dict[str, Tensor]: ...

    def locate(self, sites: Mapping[str, Tensor], /) -> Tensor: ...


def joined(sites: Mapping[str, Tensor], shapes: Mapping[str, torch.Size]) -> Tensor:
    parts = [sites[site].reshape(len(sites[site]), -1) for site in shapes]
    return torch.cat([part.to(parts[0].device) for part in parts], 1)


def by_site(values: Tensor, shapes: Mapping[str, torch.Size]) -> dict[str, Tensor]:
    """Undo `joined`, for values of shape (..., entries)."""
    parts = values.split([shape.numel() for shape in shapes.values()], -1)
    rows = values.shape[:-1]
    return {
        site: part.reshape(rows + shapes[site]) for site, part in zip(shapes, parts, strict=True)
    }


def values_at(positions: Tensor, target: Sites) -> Tensor:
    """Return the values at positions (points, dim), on the device of the positions.

    A site whose prior is on the CPU is returned on the CPU by `constrain`, wherever the data are.
    """
    return joined(target.constrain(positions), target.shapes).to(positions.device)


def positions_of(values: Tensor, target: Sites) -> Tensor:
    """Undo `values_at`. A value outside its site's support gets an arbitrary position."""
    finite = values.nan_to_num()
    return target.locate(by_site(finite, target.shapes))
