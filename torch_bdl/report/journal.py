"""The running statistics that a run collects for its report."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.evidence import Bridge, ImportanceWeights
from torch_bdl.core.records import Record
from torch_bdl.moves.outcome import Counts
from torch_bdl.report.checks import MAX_IMPRECISION
from torch_bdl.report.ledger import Curve, Ledger, entered
from torch_bdl.sampler.progress import Tally


class Noted(NamedTuple):
    """One batch of draws, one from each particle, and the mode that each is in."""

    values: Tensor  # in the model's own space, (particles, entries)
    modes: Tensor  # (particles,)
    mode_count: int


@dataclass(frozen=True)
class Journal(Record):
    """All the statistics so far. It is updated after each sweep and each batch of draws."""

    births: Curve = field(default_factory=Curve)
    warm_sweeps: int = 0  # the number of warm-up sweeps
    tally: Tally = field(default_factory=Tally)  # since warm-up
    importance: ImportanceWeights | None = None
    imbalance: Tensor | None = None  # the clock move's mean |β − mean β| in the last sweep
    imprecision: float = 0.0  # the numerical error in V, in warm-up or at the first batch of draws
    ledger: Ledger | None = None
    outputs: Ledger | None = None  # of a network's predictions
    canonical: Ledger | None = None  # with a symmetry, of the draws in one fixed labelling
    bridge: Bridge | None = None

    def after_sweep(self, sweep: int, warm: bool, counts: Counts, tally: Tally) -> "Journal":
        imbalance = None if counts.turnover is None else counts.turnover.imbalance
        noted = replace(
            self, births=self.births.added(sweep, tally.births + tally.redrawn), imbalance=imbalance
        )
        if not warm:
            # Keep the first value above the limit, so that its warning is given only once.
            noise = self.imprecision if self.imprecision > MAX_IMPRECISION else counts.noise
            return replace(noted, warm_sweeps=sweep, imprecision=noise)
        noted = replace(noted, tally=self.tally + tally)
        if counts.turnover is None or counts.turnover.log_weights is None:
            return noted
        offspring, particles = counts.turnover.log_weights.unbind(1)
        importance = ImportanceWeights.of(offspring.flatten(), self.importance)
        return replace(
            noted, importance=importance, bridge=Bridge.of(offspring, particles, self.bridge)
        )

    def after_batch(
        self,
        sweep: int,
        potentials: Tensor,
        draws: Noted,
        canonical: Noted | None,
        outputs: Tensor | None,
    ) -> "Journal":
        """Add a batch of draws. Each tensor has one row for each particle.

        Args:
            draws: the draws as the user gets them.
            canonical: with a symmetry, the same draws in the labelling that the report describes.
            outputs: for a network, the predictions of each draw.
        """

        def noted(ledger: Ledger | None, rows: Noted | None) -> Ledger | None:
            if rows is None:
                return None
            membership = torch.nn.functional.one_hot(rows.modes, rows.mode_count)
            return entered(ledger, sweep, rows.values, potentials, membership)

        predictions = None if outputs is None else draws._replace(values=outputs)
        return replace(
            self,
            ledger=noted(self.ledger, draws),
            canonical=noted(self.canonical, canonical),
            outputs=noted(self.outputs, predictions),
        )

    def ranking(self) -> Tensor:
        """Return the indices of the modes that have any draw, by decreasing weight."""
        ledger = self.canonical or self.ledger
        assert ledger is not None
        return ledger.ranking()
