"""A near symmetry: the particles visit every copy, and each relabelling has a Metropolis test."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, Potential
from torch_bdl.problem import Base, Problem
from torch_bdl.symmetry.base import CellSymmetry, Images
from torch_bdl.symmetry.cell import Cell, Factor, Relabelling
from torch_bdl.symmetry.labels import LabelTable
from torch_bdl.symmetry.moves import LabelledPotential, swap_move
from torch_bdl.symmetry.sticks import Sticks, from_log_weights, with_log_weights

# The maximum number of greedy swaps in the search for the labelling of lowest V.
LABELLING_ROUNDS = 100
# The number of a mode's points at which a swap is tested.
SWAP_POINTS = 8
# At first, each factor gets at most this many swaps for each of its components.
FIRST_SWAPS = 8


class NearSymmetry(CellSymmetry):
    """Its entries are the sampler's coordinates, then the logs of any stick-breaking weights."""

    approximate = redraws_first = True

    def __init__(self, cell: Cell, base: Base, target: Problem) -> None:
        super().__init__(cell, base, target)
        self.calls = 1 + 3 * len(cell.sticks)

    def entries(self, positions: Tensor) -> Tensor:
        return with_log_weights(positions, self.cell.sticks)

    def positions(self, entries: Tensor) -> Tensor:
        return from_log_weights(entries, self.cell.sticks)

    def centred_on(self, typical: Tensor, potential: Potential, generator: torch.Generator) -> Cell:
        """Centre the cell on the labelling of lowest V, since the search sees only the cell."""
        entries = self.entries(typical)
        cell = self.cell.around(entries, ordered=False)
        entries = cell.folding(entries)(entries)
        for factor in cell.factors:
            for _ in range(LABELLING_ROUNDS):
                swaps = some_swaps(factor, entries, len(factor) ** 2, generator)
                tested = subsample_rows(entries)[:4]
                changes = potential_changes(swaps, tested, cell.sticks, potential).mean(1)
                if not changes.min() < -0.5:
                    break
                best = changes.argmin()
                entries = swaps.signs[best] * entries[:, swaps.sources[best]]
        return cell.around(entries, ordered=False)

    def images(
        self, ensemble: Ensemble, potential: Potential, generator: torch.Generator
    ) -> Images:
        """Swap labels, then fold: the Gaussians are fitted in the cell only."""
        for factor in self.factors:
            for _ in range(len(factor)):
                ensemble = swap_move(ensemble, potential, self.cell, factor, generator)
        positions, labels = self.cell.folded(ensemble.positions)
        own = LabelledPotential(potential, self.cell, labels)
        return Images(own.folded(positions, ensemble), own)

    def label_tables(self, like: Tensor) -> tuple[LabelTable, ...]:
        return tuple(LabelTable.uniform(factor, like) for factor in self.factors)

    def spread_out(
        self, ensemble: Ensemble, potential: Potential, generator: torch.Generator
    ) -> Ensemble:
        """Relabel half of the particles at random, then swap labels.

        Swaps alone might not lead from one heavy copy to another.
        """
        shuffled = Ensemble.at(self.in_any_copy(ensemble.positions, generator), potential)
        odd = torch.arange(ensemble.size, device=ensemble.positions.device) % 2 == 1
        ensemble = ensemble.replaced(odd & shuffled.potentials.isfinite(), shuffled)
        for factor in self.factors:
            for _ in range(len(factor) * min(len(factor), FIRST_SWAPS)):
                ensemble = swap_move(ensemble, potential, self.cell, factor, generator)
        return ensemble

    def relabel(self, sites: dict[str, Tensor], rows: int) -> dict[str, Tensor]:
        def fold(positions: Tensor) -> Tensor:
            return torch.cat([self.in_own_copy(part) for part in positions.split(rows)])

        return self._with_images(sites, fold)

    def copy_index(self, sites: dict[str, Tensor]) -> Tensor:
        return self.cell.copy_index(self.entries(self.base.locate(sites)))


def some_swaps(factor: Factor, like: Tensor, most: int, generator: torch.Generator) -> Relabelling:
    """Return all swaps of two components and flips of one, or a random `most` of them."""
    places = torch.arange(len(factor), device=like.device)
    first, second = torch.triu_indices(len(factor), len(factor), device=like.device)
    wanted = torch.where(first == second, factor.signed, factor.permuted).nonzero().squeeze(1)
    rows = wanted[torch.randperm(len(wanted), device=like.device, generator=generator)[:most]]
    first, second = first[rows].unsqueeze(1), second[rows].unsqueeze(1)
    order = torch.where(places == first, second, torch.where(places == second, first, places))
    negated = (places == first) & (first == second)
    return factor.write(Relabelling.identity(like[:1].expand(len(rows), -1)), order, negated)


def potential_changes(
    swaps: Relabelling, entries: Tensor, sticks: Sequence[Sticks], potential: Potential
) -> Tensor:
    """Return the rise in V under each swap at each point, shape (swaps, points)."""
    images = swaps.signs.unsqueeze(1) * entries[:, swaps.sources].transpose(0, 1)
    points = torch.cat([entries, images.flatten(0, 1)])
    potentials = potential(from_log_weights(points, sticks))[0].view(-1, len(entries))
    return potentials[1:] - potentials[0]


def subsample_rows(entries: Tensor) -> Tensor:
    return entries[:: max(1, len(entries) // SWAP_POINTS)][:SWAP_POINTS]
