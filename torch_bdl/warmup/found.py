"""What the search has found so far, and how much it may have missed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.records import Record
from torch_bdl.sampler.budget import Budget
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Findings
from torch_bdl.warmup import effort
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.groups import mean_by
from torch_bdl.warmup.basins.levels import levels
from torch_bdl.warmup.basins.sort import basins_of
from torch_bdl.warmup.frames.fold import (
    cell_hides_a_mode,
    folded,
    pivot_on_best,
)
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import Starts


@dataclass(frozen=True)
class Found(Record):
    ends: Starts  # the end points of all explorers so far
    basins: Basins
    first_hits: Tensor  # the hits of each basin, before any basins were merged
    hopped: int = 0  # how often basin hopping has run
    annealed: bool = False  # whether a population has been tried
    frame_changes: int | None = None  # None: no better frame has been looked for yet
    findings: Findings = field(default_factory=Findings)

    @classmethod
    def of(cls, ends: Starts, space: Space, generator: torch.Generator) -> "Found":
        basins = basins_of(folded(ends, space, generator), space)
        return cls(ends, basins, basins.hits)

    def with_ends(
        self, new: Starts, space: Space, generator: torch.Generator
    ) -> tuple["Found", Space]:
        """Add the end points of new explorers to the basins that they reached, known or new.

        Also return the space that the result is in, since the cell may change.
        """
        found = replace(self, ends=self.ends.joined(new)).noted(notes=new.notes)
        # Basin hopping continues old lineages. They must not count twice, so all ends are sorted
        # again.
        hopped = bool(new.lineages.min() < self.ends.lineage_count)
        if hopped:
            space = pivot_on_best(new, space, generator)
        if hidden := cell_hides_a_mode(found.ends, space):
            space = space.changed(cell=None)
        if hidden or hopped:
            found = replace(found, hopped=self.hopped + hopped)
            return found.sorted_again(space, generator), space
        basins = basins_of(folded(new, space, generator), space, self.basins)
        return replace(found, basins=basins), space

    def noted(self, notes: Sequence[str] = (), **findings: Any) -> "Found":
        """Add these notes to the findings, and set their other fields."""
        notes = (*self.findings.notes, *notes)
        return replace(self, findings=replace(self.findings, notes=notes, **findings))

    def sorted_again(self, space: Space, generator: torch.Generator) -> "Found":
        basins = basins_of(folded(self.ends, space, generator), space)
        return replace(self, basins=basins, first_hits=basins.hits)

    @property
    def scattered(self) -> float:
        """The fraction of the explorers that ended in basins with very few hits."""
        hits = self.first_hits
        return float(hits[hits < WARMUP.few_hits].sum() / hits.sum())

    @property
    def has_rare_basins(self) -> bool:
        """Whether most explorers reached one basin, and a few another within its range of V."""
        members, labels = self.basins.ensemble, self.basins.labels
        shares = self.basins.hits / self.ends.counts[:, 0].sum()
        own, reach = (mean_by(v, labels) for v in levels(members.potentials, labels, members.dim))
        common = shares.argmax()
        alike = (own - own[common]).abs() < reach[common]
        return bool((shares.max() > 0.5) & (alike & (shares < WARMUP.rare_share)).any())

    @property
    def incomplete(self) -> bool:
        """Whether heavy basins have so few hits that similar ones may have been missed."""
        weights, sightings = self.basins.gaussians.weights, self.basins.sightings
        return float(weights @ WARMUP.hit_discount**sightings) > WARMUP.unseen_limit

    @property
    def expects_warning(self) -> bool:
        """Whether so much weight seems to be missing that the report might say so."""
        return (
            unseen(self.basins.gaussians.weights, self.basins.sightings) > 2 * WARMUP.unseen_limit
        )

    @property
    def in_traps(self) -> bool:
        """Whether most starts end in traps."""
        return bool(self.basins.hits[self.basins.heavy].sum() < self.ends.counts.sum() / 2)

    @property
    def trapped(self) -> bool:
        """Whether most starts end in traps, and new traps are still being found.

        A better basin may then exist, however many hits the best known one has.
        """
        return (
            self.in_traps
            and not self.hopped
            and (self.scattered > WARMUP.scattered_share or self.incomplete)
        )

    def may_go_on(self, budget: Budget) -> bool:
        """Whether the search has work left for more starts."""
        return not effort.is_over_budget(budget, WARMUP.extra_search if self.expects_warning else 1)


def unseen(weights: Tensor, sightings: Tensor) -> float:
    """Estimate the weight of the missed modes from the weights and hits of the known ones.

    This is the Good-Turing estimate: modes seen once weigh about as much as those never seen. Modes
    seen a few times count partly, since by chance none may have been seen exactly once.
    """
    return float(weights @ 0.5 ** (sightings.to(weights.dtype) - 1).clamp(min=0))
