"""The state of a run: everything that changes from one sweep to the next."""

from dataclasses import dataclass, field

from torch import Tensor

from torch_bdl.core.records import Record
from torch_bdl.report.journal import Journal
from torch_bdl.sampler.progress import Progress


@dataclass(frozen=True)
class DrawBatches(Record):
    """Counts the batches of draws. A batch is one snapshot of all the particles."""

    count: int = 0
    owed: int | None = None  # sweeps until the next batch; None while the last is being returned
    diverged: Tensor | None = None  # (particles,), True for a divergence since the last batch
    divergent_draws: tuple[int, ...] = ()


@dataclass(frozen=True)
class State:
    """Replaced in one assignment, so that an interrupt at any moment finds it consistent."""

    progress: Progress
    journal: Journal = field(default_factory=Journal)
    draw_batches: DrawBatches = field(default_factory=DrawBatches)
