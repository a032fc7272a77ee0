"""The one interface through which the sampler uses a symmetry of any kind, or the lack of one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.boundaries import Boundaries
from torch_bdl.core.ensemble import Ensemble, Potential, Region
from torch_bdl.moves.birth_death import birth_death_move
from torch_bdl.moves.offspring import OffspringLaw
from torch_bdl.moves.outcome import Turnover
from torch_bdl.problem import Base, Problem
from torch_bdl.symmetry.cell import Cell, Factor
from torch_bdl.symmetry.labels import LabelTable, by_table
from torch_bdl.symmetry.moves import LabelledPotential, labelled_birth_death_move

Redraw = Callable[[Ensemble], tuple[Ensemble, Tensor]]
"""A move that keeps the whole posterior invariant, and also returns its births."""


@dataclass(frozen=True)
class Images:
    """The particles as the local move and birth-death see them. Usually, as they are.

    Attributes:
        own: Each image's own potential, if a relabelling leads from it to its particle.
    """

    ensemble: Ensemble
    own: LabelledPotential | None = None

    @property
    def particles(self) -> Ensemble:
        return self.ensemble if self.own is None else self.own.unfolded(self.ensemble)

    def with_new_labels(self, tables: Sequence[LabelTable], generator: torch.Generator) -> "Images":
        """Draw the labels of offspring, if images have any."""
        if self.own is None:
            return self
        labels = torch.cat([table.draw(self.ensemble.size, generator) for table in tables], 1)
        return replace(self, own=replace(self.own, labels=labels))

    def log_density(self, tables: Sequence[LabelTable]) -> Tensor | float:
        """Return the log probability with which `with_new_labels` would draw these labels."""
        pairs = [] if self.own is None else by_table(self.own.labels, tables)
        return sum((table.log_density(labels) for table, labels in pairs), start=0.0)

    def replaced(self, accepted: Tensor, others: "Images") -> "Images":
        """As `Ensemble.replaced`."""
        ensemble = self.ensemble.replaced(accepted, others.ensemble)
        if self.own is None or others.own is None:
            return Images(ensemble)
        labels = others.own.labels.where(accepted.unsqueeze(1), self.own.labels)
        return Images(ensemble, replace(self.own, labels=labels))

    def after_birth_death(
        self,
        potential: Potential,
        law_of: Callable[[Tensor], OffspringLaw],
        tables: Sequence[LabelTable],
        boundaries: Boundaries | None,
        generator: torch.Generator,
        region: Region | None,
    ) -> tuple["Images", Turnover]:
        """Do `birth_death_move`. If the images have labels, the offspring's come from `tables`."""
        if self.own is None:
            ensemble, turnover = birth_death_move(
                self.ensemble, potential, law_of, boundaries, generator, region
            )
            return Images(ensemble), turnover
        assert region is not None
        ensemble, labels, turnover = labelled_birth_death_move(
            self.ensemble, self.own, law_of, tables, region, generator
        )
        return Images(ensemble, replace(self.own, labels=labels)), turnover


class Symmetry:
    """No symmetry, which is false as a `bool`. Each kind of symmetry overrides what it changes.

    Positions have shape (points, dim), in the coordinates of `target` unless a method says
    otherwise.

    Attributes:
        base: The target in the model's own coordinates.
        target: The target on which the moves work.
        factors: The sets of components that can be relabelled.
        copies: The number of relabellings.
        approximate: Whether V differs between the copies, so that each has its own weight.
        confines: Whether a move must end in the cell.
        redraws_first: Whether redraws come before a sweep's other moves, and not after them.
        calls: What relabelling adds to a leapfrog step, as a multiple of the step's fixed cost.
    """

    factors: tuple[Factor, ...] = ()
    copies = 1
    approximate = confines = redraws_first = False
    calls = 0

    def __init__(self, base: Base, target: Problem) -> None:
        self.base, self.target = base, target

    def __bool__(self) -> bool:
        return bool(self.descriptions)

    @property
    def descriptions(self) -> list[str]:
        """Sentences for the report."""
        return [factor.description for factor in self.factors]

    @property
    def components(self) -> list[Tensor]:
        """For each set of components, their indices in the flattened site values: (K, entries)."""
        return []

    @property
    def log_copies(self) -> float:
        """What to add to the log of the mass that birth-death sees, to get the evidence."""
        return 0.0 if self.approximate else math.log(self.copies)

    # --- Points and their copies ---

    def contains(self, positions: Tensor) -> Tensor:
        """Return which positions are in the cell."""
        return torch.ones_like(positions[:, 0], dtype=torch.bool)

    def folding(self, positions: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the map that takes each position to its image. It applies to nearby points too."""
        return lambda points: points

    def in_own_copy(self, positions: Tensor) -> Tensor:
        """Return each position's image in the cell."""
        return self.folding(positions)(positions)

    def in_any_copy(self, positions: Tensor, generator: torch.Generator) -> Tensor:
        """Relabel each position at random."""
        return positions

    def centred_on(
        self, typical: Tensor, potential: Potential, generator: torch.Generator
    ) -> Cell | None:
        """Return the cell with its pivot at these positions of one mode."""
        return None

    # --- Moves ---

    def images(
        self, ensemble: Ensemble, potential: Potential, generator: torch.Generator
    ) -> Images:
        """Begin a sweep: make the symmetry's own moves, and return what the others act on."""
        return Images(ensemble)

    def redrawn(
        self,
        ensemble: Ensemble,
        move: Redraw,
        potential: Potential,
        region: Region,
        generator: torch.Generator,
    ) -> tuple[Ensemble, Tensor]:
        """Make a move that knows nothing of the cell."""
        return move(ensemble)

    def label_tables(self, like: Tensor) -> tuple[LabelTable, ...]:
        """Return the first proposals for the offspring's labels, if they need any."""
        return ()

    def spread_out(
        self, ensemble: Ensemble, potential: Potential, generator: torch.Generator
    ) -> Ensemble:
        """Move particles from the cell to all the copies in which they will be sampled."""
        return ensemble

    # --- Draws ---

    def fold_particles(self, positions: Tensor) -> Tensor:
        """Like `in_own_copy`, but it does nothing if the moves keep the particles in the cell."""
        return positions

    def as_draws(self, positions: Tensor, generator: torch.Generator) -> Tensor:
        """Spread particles over the copies that the sampler leaves out, in `base`'s coordinates."""
        return positions

    def relabel(self, sites: dict[str, Tensor], rows: int) -> dict[str, Tensor]:
        """Move draws {site: (draws, *shape)} to their images, at most `rows` of them at a time."""
        return sites

    def copies_of(self, values: Tensor) -> Tensor:
        """Return every copy of flattened site values (entries,), shape (copies, entries)."""
        return values.unsqueeze(0)

    def copy_index(self, sites: dict[str, Tensor]) -> Tensor:
        """Return which copy each of the draws {site: (draws, *shape)} is in, as in `copies_of`."""
        count = len(next(iter(sites.values())))
        return torch.zeros(count, dtype=torch.long, device=self.base.device)

    def _with_images(
        self, sites: dict[str, Tensor], fold: Callable[[Tensor], Tensor]
    ) -> dict[str, Tensor]:
        """Apply a map of `base`'s coordinates to draws {site: (draws, *shape)}."""
        positions = self.base.locate(sites)
        before, after = self.base.constrain(positions), self.base.constrain(fold(positions))
        # The round trip through the coordinates adds rounding error, so a site that was not
        # relabelled keeps its original values.
        return {
            site: values if torch.equal(before[site], after[site]) else after[site].to(values)
            for site, values in sites.items()
        }


class CellSymmetry(Symmetry):
    """What an exact and a near symmetry have in common. They differ in what their entries are."""

    def __init__(self, cell: Cell, base: Base, target: Problem) -> None:
        super().__init__(base, target)
        self.cell, self.factors, self.copies = cell, cell.factors, cell.copies
        self.confines = cell.confines

    def entries(self, positions: Tensor) -> Tensor:
        """Return the vectors that the relabellings act on, shape (points, entries)."""
        raise NotImplementedError

    def positions(self, entries: Tensor) -> Tensor:
        """Undo `entries`."""
        raise NotImplementedError

    @property
    def components(self) -> list[Tensor]:
        return self.cell.components

    def contains(self, positions: Tensor) -> Tensor:
        return self.cell.contains(self.entries(positions))

    def folding(self, positions: Tensor) -> Callable[[Tensor], Tensor]:
        relabelling = self.cell.folding(self.entries(positions))
        return lambda points: self.positions(relabelling(self.entries(points)))

    def in_any_copy(self, positions: Tensor, generator: torch.Generator) -> Tensor:
        entries = self.entries(positions)
        return self.positions(self.cell.shuffling(entries, generator)(entries))

    def fold_particles(self, positions: Tensor) -> Tensor:
        return self.in_own_copy(positions)
