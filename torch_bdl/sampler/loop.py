"""The loop: warm up, then sweep."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, cycled
from torch_bdl.core.frame import Frame
from torch_bdl.core.records import Record
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.long_stage import Paused
from torch_bdl.sampler.stage import Context, Findings, Stage
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.sampler.warmup import precision

# The target checks its V and ∇V for errors after these warm-up sweeps, and at each new phase.
AUDITS = (4, 16, 128, 512)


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
    work: float = 0.0  # the cost of the gradients, as `Context.work` counts it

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
    spent: float = 0.0  # `Context.work` since then
    total: Tally = Tally()
    frame: Frame = field(default_factory=Frame)
    form: int = 0  # the way in which the target computes V
    findings: Findings = field(default_factory=Findings)  # of warm-up, so far

    @property
    def warm(self) -> bool:
        return isinstance(self.stage, Sampling)


def first_stage(engine: Engine, given: Tensor | None, context: Context) -> Stage:
    """Return warm-up's first stage. `given` is the initial particles (particles, dim), or None."""
    ensemble = None if given is None else _validate_initial(given, context)
    stage = engine.first_stage(ensemble, context)
    return stage if context.remaining else engine.finish(stage, context)


def _validate_initial(given: Tensor, context: Context) -> Ensemble:
    ensemble = Ensemble.at(given, context.estimate)
    faults = ensemble.potentials.isinf().nonzero().squeeze(1).tolist()
    if faults:
        raise ValueError(
            f"The potential or its gradient is not finite at {len(faults)} of the "
            f"initial_particles, first at row {faults[0]}. Move them to where the model has "
            "a positive density, or leave initial_particles out."
        )
    return ensemble


def start(
    engine: Engine, context: Context, seed: int, budget: int, given: Tensor | None
) -> Progress:
    """Begin a run with `budget` warm-up sweeps, from `given` particles (particles, dim) if any."""
    context.begin(seed, 0, budget, budget)
    stage = first_stage(engine, given, context)
    return Progress(stage, seed, budget, total=Tally(context.gradients), form=context.base.form)


def restart(engine: Engine, progress: Progress, context: Context, particles: Tensor) -> Progress:
    """Warm up again from particles (any number, dim) in the model's coordinates."""
    if not context.enter(Frame(progress.frame.wide)):
        context.enter(Frame())
    # Algorithm 1 does not adapt, so it gets no new warm-up budget.
    began = progress.sweeps if context.settings.adapt else progress.began
    remaining = max(0, began + progress.budget - progress.sweeps)
    context.begin(progress.seed, progress.sweeps, progress.budget, remaining)
    # Remember a spike, since the new warm-up may not find it again.
    context.findings = Findings(spiked=progress.findings.spiked)
    given = context.target.from_base(particles)
    given = given[context.potential(given)[0].isfinite()]
    count = max(context.settings.particles, len(given))
    stage = first_stage(engine, cycled(given, count) if len(given) else None, context)
    return replace(
        progress,
        stage=stage,
        began=began,
        spent=0.0,
        total=progress.total + Tally(context.gradients),
        frame=context.frame,
        form=context.base.form,
        findings=context.findings,
    )


def advance(engine: Engine, progress: Progress, context: Context) -> tuple[Progress, Counts, Tally]:
    """Do one sweep. If it uses up the warm-up budget, also end warm-up."""
    sweeps, before = progress.sweeps + 1, progress
    remaining = max(0, progress.began + progress.budget - sweeps)
    context.enter(progress.frame)
    context.begin(progress.seed, sweeps, progress.budget, remaining, progress.spent)
    context.findings = progress.findings
    stage, counts = engine.advance(progress.stage, context)
    if not (remaining or isinstance(stage, Sampling)):
        stage = engine.finish(stage, context)
    frame, spent = context.frame, context.spent
    if isinstance(stage, Paused) and stage.checked is not None:
        counts = counts._replace(noise=precision.checked(stage.ensemble, stage.checked, context))
    size = len(counts.local.acceptance) if counts.local else stage.ensemble.size
    tally = replace(_tally(counts, size, context.gradients), work=spent - progress.spent)
    progress = replace(
        progress,
        stage=stage,
        sweeps=sweeps,
        spent=spent,
        total=progress.total + tally,
        frame=frame,
        findings=context.findings,
    )
    to_float64 = context.frame is not frame
    if to_float64 or (not before.warm and (stage.phase != before.stage.phase or sweeps in AUDITS)):
        particles = context.target_in(frame).to_base(stage.ensemble.positions)
        context.base.audit(particles, context.generator)
        # V has changed, so the adaptation so far may be wrong.
        if context.adopt(context.base.form) or to_float64:
            progress = restart(engine, replace(progress, frame=context.frame), context, particles)
            tally += Tally(context.gradients)
    return progress, counts, tally


def _tally(counts: Counts, particles: int, gradients: int) -> Tally:
    """Copy a sweep's counts from the device to the host, in one transfer."""
    local, turnover, redrawn, *_ = counts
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
    if redrawn is not None:
        sums["redrawn"] = redrawn.sum()
    values = torch.stack(list(sums.values())).tolist() if sums else []
    typed = {name: type(getattr(Tally, name))(v) for name, v in zip(sums, values, strict=True)}
    moves, offers = particles * (local is not None), particles * (turnover is not None)
    if turnover is not None and turnover.log_weights is not None:
        offers *= len(turnover.log_weights)
    return Tally(gradients, moves=moves, offers=offers, **typed)
