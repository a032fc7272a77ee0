"""Assign draws to solutions (modes with their relabelled copies), and list those as modes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.gaussians import Partition
from torch_bdl.core.values import by_site, values_at
from torch_bdl.report.journal import Journal, Noted
from torch_bdl.report.report import Mode, Solution
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.symmetry.base import Symmetry

# If the copies would make more modes than this, the report lists each solution only once.
MAX_MODES = 320


@dataclass(frozen=True)
class Listing:
    """Numbers the modes: all copies of solution 0 first, then those of solution 1, and so on."""

    symmetry: Symmetry
    solutions: int  # how many there are

    @property
    def copies(self) -> int:
        """The number of copies of each solution that are listed as modes."""
        return self.symmetry.copies if self.symmetry.copies * self.solutions <= MAX_MODES else 1

    def modes(self, solutions: list[Solution]) -> list[Mode]:
        """List the copies of each solution. By symmetry, they share its weight exactly equally."""
        modes, copies = [], self.copies
        for solution in solutions:
            values = torch.cat([mean.flatten() for mean in solution.mean.values()])
            means = self.symmetry.copies_of(values) if copies > 1 else values.unsqueeze(0)
            shares = solution.weight / copies, solution.weight_error / copies
            modes += [Mode(*shares, by_site(mean, self.symmetry.base.shapes)) for mean in means]
        return modes

    def index(self, solutions: Tensor, sites: dict[str, Tensor]) -> Tensor:
        """Return the mode of each of the draws {site: (draws, *shape)}, given its solution."""
        if self.copies == 1:
            return solutions
        return solutions * self.copies + self.symmetry.copy_index(sites)


def noted_draws(
    stage: Sampling, positions: Tensor, symmetry: Symmetry
) -> tuple[Noted, Noted | None]:
    """Return a batch of draws for the journal, and with a symmetry their images too.

    Args:
        positions: The stage's particles as the user gets them, in the model's coordinates.
    """
    base, partition, count = symmetry.base, stage.findings.partition, max(1, stage.mode_count)
    images = symmetry.fold_particles(stage.ensemble.positions)
    modes = torch.zeros_like(stage.ensemble.potentials, dtype=torch.long)
    modes = modes if partition is None or count == 1 else partition.assign(images)
    draws = Noted(values_at(positions, base), modes, count)
    if not symmetry:
        return draws, None
    canonical = draws._replace(values=values_at(symmetry.target.to_base(images), base))
    if symmetry.approximate:  # Each copy is then a mode with its own weight.
        listing = Listing(symmetry, count)
        modes = listing.index(modes, base.constrain(positions))
        draws = Noted(draws.values, modes, count * listing.copies)
    return draws, canonical


def listed_modes(
    sites: dict[str, Tensor],
    images: Tensor,
    partition: Partition | None,
    symmetry: Symmetry,
    journal: Journal,
) -> Tensor:
    """Return each draw's index into the report's modes.

    Args:
        sites: The draws, {site: (draws, *shape)}.
        images: Their images in the sampler's coordinates, (draws, dim).
    """
    if partition is None:
        return torch.zeros(len(images), dtype=torch.long, device=images.device)
    ranking = journal.ranking()
    rows, ranks = (partition.modes.unsqueeze(1) == ranking).nonzero().T
    solutions = Partition(partition.gaussians.take(rows), ranks, partition.count).assign(images)
    if not symmetry.approximate:
        return Listing(symmetry, len(ranking)).index(solutions, sites)
    assert journal.ledger is not None
    listing, listed = Listing(symmetry, partition.count), journal.ledger.ranking()
    modes = listing.index(ranking[solutions], sites).unsqueeze(1)
    # The report does not list a copy that the run never visited. For such a copy, use the heaviest
    # listed copy of the same solution.
    scores = 2 * (modes == listed) + (modes // listing.copies == listed // listing.copies)
    return scores.argmax(1)
