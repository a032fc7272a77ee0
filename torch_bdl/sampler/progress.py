"""The state of a run, and its counts."""

from dataclasses import dataclass, field

from torch_bdl.core.records import Record
from torch_bdl.sampler.frame import Frame
from torch_bdl.sampler.stage import Findings, Stage
from torch_bdl.sampler.sweep import Sampling


@dataclass(frozen=True)
class Tally(Record):
    """Sums over particles, for one sweep or for many."""

    gradients: int = 0
    moves: int = 0  # local moves tried
    accepted: float = 0.0  # the sum of their acceptance probabilities
    step_sizes: float = 0.0  # the sum of their step sizes
    divergent: int = 0
    non_finite: int = 0  # local moves rejected for a non-finite potential
    offers: int = 0  # birth-death proposals
    births: int = 0
    non_finite_offspring: int = 0
    # Of those, how many had a density estimate dominated by the particle itself.
    isolated: float = 0.0
    redrawn: int = 0  # accepted redraws
    work: float = 0.0  # the cost of the gradients, as `Space.work` counts it

    def __add__(self, other: "Tally") -> "Tally":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tally(*(mine + theirs for mine, theirs in pairs))


@dataclass(frozen=True)
class Progress(Record):
    """The full state of a run: it determines all later sweeps."""

    stage: Stage
    seed: int
    budget: int  # warm-up sweeps allowed
    sweeps: int = 0  # done, in warm-up and after
    began: int = 0  # the sweep from which the budget counts
    spent: float = 0.0  # `Space.work` since then
    total: Tally = Tally()
    form: int = 0  # the way in which the target computes V
    findings: Findings = field(default_factory=Findings)  # what a new warm-up must not forget

    @property
    def frame(self) -> Frame:
        return self.stage.frame

    @property
    def warm(self) -> bool:
        return isinstance(self.stage, Sampling)
