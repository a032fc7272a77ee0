"""An exact symmetry: only the cell is sampled, and each draw is relabelled at random."""

from functools import partial

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential, Region
from torch_bdl.core.values import by_site, joined, positions_of, values_at
from torch_bdl.symmetry.base import CellSymmetry, Redraw
from torch_bdl.symmetry.cell import Cell
from torch_bdl.symmetry.moves import across_copies


class ExactSymmetry(CellSymmetry):
    """Its entries are the sites' values."""

    def entries(self, positions: Tensor) -> Tensor:
        return values_at(positions, self.target)

    def positions(self, entries: Tensor) -> Tensor:
        return positions_of(entries, self.target)

    def centred_on(self, typical: Tensor, potential: Potential, generator: torch.Generator) -> Cell:
        return self.cell.around(self.entries(typical))

    def redrawn(
        self,
        ensemble: Ensemble,
        move: Redraw,
        potential: Potential,
        region: Region,
        generator: torch.Generator,
    ) -> tuple[Ensemble, Tensor]:
        shuffle = partial(self.in_any_copy, generator=generator)
        return across_copies(ensemble, potential, move, shuffle, self.in_own_copy, region)

    def fold_particles(self, positions: Tensor) -> Tensor:
        return positions if self.confines else self.in_own_copy(positions)

    def as_draws(self, positions: Tensor, generator: torch.Generator) -> Tensor:
        return ExactSymmetry(self.cell, self.base, self.base).in_any_copy(positions, generator)

    def relabel(self, sites: dict[str, Tensor], rows: int) -> dict[str, Tensor]:
        images = [self.cell.folding(part)(part) for part in self._values(sites).split(rows)]
        moved = by_site(torch.cat(images), self.base.shapes)
        return {site: moved[site].to(values) for site, values in sites.items()}

    def copies_of(self, values: Tensor) -> Tensor:
        return self.cell.elements(values)(values.expand(self.copies, -1))

    def copy_index(self, sites: dict[str, Tensor]) -> Tensor:
        return self.cell.copy_index(self._values(sites))

    def _values(self, sites: dict[str, Tensor]) -> Tensor:
        return joined(sites, self.base.shapes).to(self.base.device)
