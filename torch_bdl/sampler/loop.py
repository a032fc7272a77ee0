"""The loop: warm up, then sweep."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_bdl.core.records import Record
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.stage import Context, Stage
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.warmup.schedule import first_stage


@dataclass(frozen=True)
class Tally(Record):
    """Sums over particles, for one sweep or for many."""

    gradients: int = 0
    moves: int = 0  # local moves tried
    accepted: float = 0.0  # the sum of their acceptance probabilities
    step_sizes: float = 0.0  # the sum of their step sizes
    divergent: int = 0
    non_finite: int = 0  # local moves refused for their potential
    offers: int = 0  # particles that faced birth-death
    births: int = 0
    non_finite_offspring: int = 0
    isolated: float = 0.0  # offers to a particle that saw only its own kernel

    def __add__(self, other: "Tally") -> "Tally":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tally(*(mine + theirs for mine, theirs in pairs))


@dataclass(frozen=True)
class Progress(Record):
    """Everything that decides the rest of a run."""

    stage: Stage
    seed: int
    budget: int  # warm-up sweeps allowed
    sweeps: int = 0  # done, in warm-up and after
    total: Tally = Tally()

    @property
    def warm(self) -> bool:
        return isinstance(self.stage, Sampling)


def start(context: Context, seed: int, budget: int, given: Tensor | None) -> Progress:
    """Begin a run with `budget` warm-up sweeps, from `given` particles (particles, dim) if any."""
    context.begin(seed, 0, budget, budget)
    stage = first_stage(given, context)
    if budget == 0:
        stage = stage.finish(context)
    return Progress(stage, seed, budget, total=Tally(context.gradients))


def advance(progress: Progress, context: Context) -> tuple[Progress, Counts, Tally]:
    """Do one sweep. The last one that warm-up is allowed also ends it."""
    sweeps = progress.sweeps + 1
    context.begin(progress.seed, sweeps, progress.budget, max(0, progress.budget - sweeps))
    stage, counts = progress.stage.advance(context)
    if context.remaining == 0:
        stage = stage.finish(context)
    context.team.check_agreement(stage.ensemble.positions)
    tally = _tally(counts, progress.stage.ensemble.size, context.gradients)
    return (
        replace(progress, stage=stage, sweeps=sweeps, total=progress.total + tally),
        counts,
        tally,
    )


def _tally(counts: Counts, particles: int, gradients: int) -> Tally:
    """Bring a sweep's counts to the host, in one copy."""
    local, turnover = counts
    sums: dict[str, Tensor] = {}
    if local is not None:
        sums["accepted"], sums["step_sizes"] = local.acceptance.sum(), local.step_size.sum()
        sums["divergent"], sums["non_finite"] = local.divergent.sum(), local.non_finite.sum()
    if turnover is not None:
        sums["births"] = turnover.births
        if turnover.non_finite is not None:
            sums["non_finite_offspring"] = turnover.non_finite
        if turnover.isolation is not None:
            sums["isolated"] = turnover.isolation * particles
    values = torch.stack(list(sums.values())).tolist() if sums else []
    typed = {name: type(getattr(Tally, name))(v) for name, v in zip(sums, values, strict=True)}
    moves, offers = particles * (local is not None), particles * (turnover is not None)
    return Tally(gradients, moves=moves, offers=offers, **typed)
