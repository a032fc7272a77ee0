"""Moves that relabel.

Under a near symmetry a relabelling needs a Metropolis test. A point x is then written as (c, g):
its image c in the cell, and the labelling g that takes c to x. Relabelling preserves volume, so
(c, g) has density exp(−V(x)).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_bdl.core.ensemble import Ensemble, Potential, Region, uniform_like
from torch_bdl.moves import birth_death
from torch_bdl.moves.offspring import OffspringLaw
from torch_bdl.moves.outcome import Turnover
from torch_bdl.symmetry.cell import Cell, Factor, Relabelling
from torch_bdl.symmetry.labels import LabelTable, by_table
from torch_bdl.symmetry.sticks import from_log_weights, with_log_weights


def swap_move(
    ensemble: Ensemble, potential: Potential, cell: Cell, factor: Factor, generator: torch.Generator
) -> Ensemble:
    """Swap two components of x, perhaps flip one's sign, and accept with min(1, exp(−ΔV)).

    The two may be the same component. Otherwise a model with two would swap them periodically.
    """
    entries = with_log_weights(ensemble.positions, cell.sticks)
    first, second, coin = torch.randint(
        2 * len(factor), (3, ensemble.size, 1), device=entries.device, generator=generator
    )
    first, second = first // 2, (second if factor.permuted else first) // 2
    places = torch.arange(len(factor), device=entries.device)
    order = torch.where(places == first, second, torch.where(places == second, first, places))
    negated = (places == first) & (coin % 2 == 1)
    swapped = factor.write(Relabelling.identity(entries), order, negated)(entries)
    proposal = Ensemble.at(from_log_weights(swapped, cell.sticks), potential)
    log_ratio = birth_death.log_acceptance(ensemble.potentials, proposal.potentials)
    return ensemble.replaced(uniform_like(log_ratio, generator).log() < log_ratio, proposal)


@dataclass(frozen=True)
class LabelledPotential:
    """V(g · c) and its gradient in c, where each particle has its own g."""

    potential: Potential
    cell: Cell
    labels: Tensor  # g, (particles, places)
    _cache: list[Relabelling] = field(default_factory=list, init=False)

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return self.folded(positions, Ensemble.at(self.actual(positions), self.potential))[1:]

    def actual(self, images: Tensor) -> Tensor:
        """Return the points g · c."""
        return self.cell.moved(images, self._unfolding(images))

    def folded(self, images: Tensor, actual: Ensemble) -> Ensemble:
        """Return the ensemble at the images c, from that at the points g · c."""
        unfolding = self._unfolding(images)
        gradients = self.cell.pulled_back(actual.gradients, images, actual.positions, unfolding)
        return Ensemble(images, actual.potentials, gradients.nan_to_num(0, 0, 0))

    def unfolded(self, images: Ensemble) -> Ensemble:
        """Undo `folded`."""
        unfolding = self._unfolding(images.positions)
        actual = self.cell.moved(images.positions, unfolding)
        gradients = self.cell.pulled_back(
            images.gradients, actual, images.positions, unfolding.inverse()
        )
        return Ensemble(actual, images.potentials, gradients)

    def _unfolding(self, like: Tensor) -> Relabelling:
        if not self._cache:
            self._cache.append(self.cell.unfolding(self.labels, like))
        return self._cache[0]

    def take(self, rows: Tensor | slice) -> "LabelledPotential":
        return LabelledPotential(self.potential, self.cell, self.labels[rows])


def labelled_birth_death_move(
    ensemble: Ensemble,
    potential: LabelledPotential,
    law_of: Callable[[Tensor], OffspringLaw],
    tables: Sequence[LabelTable],
    region: Region,
    generator: torch.Generator,
) -> tuple[Ensemble, Tensor, Turnover]:
    """Birth-death of (c, g): an offspring's c is drawn from `law_of`, and its g from `tables`.

    Returns:
        The ensemble of the points c, their labels, and the counts.
    """
    dim, places = ensemble.dim, potential.labels.shape[1]

    # The labels are passed through the move as further coordinates.
    def joint_potential(points: Tensor) -> tuple[Tensor, Tensor]:
        own = LabelledPotential(potential.potential, potential.cell, points[:, dim:].long())
        potentials, gradients = own(points[:, :dim])
        return potentials, pad(gradients, (0, places))

    points = torch.cat([ensemble.positions, potential.labels.to(ensemble.positions.dtype)], 1)
    (points, potentials, gradients), turnover = birth_death.birth_death_move(
        Ensemble(points, ensemble.potentials, pad(ensemble.gradients, (0, places))),
        joint_potential,
        lambda parents: _WithLabels(law_of(parents[:, :dim]), tables, dim),
        None,
        generator,
        lambda points: region(points[:, :dim]),
    )
    moved = Ensemble(points[:, :dim], potentials, gradients[:, :dim])
    return moved, points[:, dim:].long(), turnover


@dataclass(frozen=True)
class _WithLabels:
    law: OffspringLaw
    tables: Sequence[LabelTable]
    dim: int

    @property
    def uses_parents(self) -> bool:
        return self.law.uses_parents

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        positions, valid = self.law.draw(count, generator)
        labels = [table.draw(count, generator).to(positions.dtype) for table in self.tables]
        return torch.cat([positions, *labels], 1), valid

    def log_density(self, points: Tensor) -> Tensor:
        pairs = by_table(points[:, self.dim :].long(), self.tables)
        terms = (table.log_density(labels) for table, labels in pairs)
        return sum(terms, start=self.law.log_density(points[:, : self.dim]))


def across_copies(
    ensemble: Ensemble,
    potential: Potential,
    move: Callable[[Ensemble], tuple[Ensemble, Tensor]],
    shuffle: Callable[[Tensor], Tensor],
    fold: Callable[[Tensor], Tensor],
    cell: Region,
) -> tuple[Ensemble, Tensor]:
    """Relabel at random, make a move that preserves the whole posterior, and relabel into the cell.

    The cell is the region of one labelling. Each of the three steps
    preserves the target, so no move is rejected for leaving the cell. A particle can then leave a
    narrow corner of the cell, and an unused mixture component can move past the others.
    """
    start = Ensemble.at(shuffle(ensemble.positions), potential)
    moved, births = move(start)
    end = Ensemble.at(fold(moved.positions), potential)
    # Relabelling adds rounding error, so keep the original particle wherever the move was rejected.
    born = (moved.positions != start.positions).any(1) & cell(end.positions)
    born &= (start.potentials + end.potentials).isfinite()
    return ensemble.replaced(born, end), births
