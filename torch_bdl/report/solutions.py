"""Expand each solution (a mode together with its relabelled copies) into a list of modes."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.symmetry import Cell
from torch_bdl.report.report import Mode, Solution
from torch_bdl.sampler.values import by_site

# If the copies would make more modes than this, the report lists each solution only once.
MAX_MODES = 320


@dataclass(frozen=True)
class Listing:
    """Numbers the modes: all copies of solution 0 first, then those of solution 1, and so on."""

    cell: Cell | None
    solutions: int  # how many there are

    @property
    def copies(self) -> int:
        """The number of copies of each solution that are listed as modes."""
        if self.cell is None or self.cell.copies * self.solutions > MAX_MODES:
            return 1
        return self.cell.copies

    def modes(self, solutions: list[Solution], shapes: Mapping[str, torch.Size]) -> list[Mode]:
        """List the copies of each solution. By symmetry, they share its weight exactly equally."""
        modes, copies = [], self.copies
        for solution in solutions:
            means = torch.cat([mean.flatten() for mean in solution.mean.values()]).expand(
                copies, -1
            )
            if self.cell is not None and copies > 1:
                means = self.cell.elements(means[0])(means)
            shares = solution.weight / copies, solution.weight_error / copies
            modes += [Mode(*shares, by_site(mean, shapes)) for mean in means]
        return modes

    def index(self, solutions: Tensor, values: Tensor) -> Tensor:
        """Return each draw's mode, from its solution (draws,) and its values (draws, entries)."""
        if self.cell is None or self.copies == 1:
            return solutions
        marks = torch.arange(1, values.shape[1] + 1, device=values.device).double()
        sources, signs = self.cell.folding(values)
        unfolded = torch.empty_like(signs, dtype=marks.dtype).scatter_(1, sources, signs * marks)
        images = self.cell.elements(marks)(marks.expand(self.copies, -1))
        return solutions * self.copies + torch.cdist(unfolded, images).argmin(1)
