"""All that a run remembers."""

from dataclasses import dataclass, field

from torch import Tensor

from torch_bdl.core.records import Record
from torch_bdl.report.journal import Journal
from torch_bdl.sampler.loop import Progress


@dataclass(frozen=True)
class DrawBatches(Record):
    count: int = 0
    owed: int | None = None  # sweeps until the next; None while the last is being drawn
    diverged: Tensor | None = None  # which particles did since the last, (particles,)
    divergent_draws: tuple[int, ...] = ()


@dataclass(frozen=True)
class State:
    """Replaced in one assignment, so that an interrupt at any moment finds it consistent."""

    progress: Progress
    journal: Journal = field(default_factory=Journal)
    draw_batches: DrawBatches = field(default_factory=DrawBatches)
