"""The loop: warm up, then sweep."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble, cycled
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.engine import Engine
from torch_bdl.sampler.frame import Frame
from torch_bdl.sampler.long_stage import Paused
from torch_bdl.sampler.progress import Progress, Tally
from torch_bdl.sampler.stage import Context, Findings, Stage
from torch_bdl.sampler.sweep import Sampling
from torch_bdl.warmup import precision

# The target checks its V and ∇V for errors after these warm-up sweeps, after the explorers
# have run, and at the end of warm-up.
AUDITS = (4, 16, 128, 512)


def first_stage(engine: Engine, given: Tensor | None, context: Context) -> Stage:
    """Return warm-up's first stage. `given` is the initial particles (particles, dim), or None."""
    ensemble = None if given is None else _validate_initial(given, context)
    stage = engine.first_stage(ensemble, context)
    return stage if context.budget.remaining else engine.finish(stage, context)


def _validate_initial(given: Tensor, context: Context) -> Ensemble:
    ensemble = Ensemble.at(given, context.space.estimates(0, context.generator))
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
    context = begun(context, seed, 0, budget, budget)
    stage, form = first_stage(engine, given, context), context.space.base.form
    return Progress(stage, seed, budget, total=Tally(context.budget.gradients), form=form)


def begun(
    context: Context, seed: int, epoch: int, budget: int, remaining: int, spent: float = 0.0
) -> Context:
    """Return the context of sweep `epoch`, after which `remaining` of `budget` sweeps are left."""
    context = replace(context, seed=seed)
    context.budget.begin(epoch, budget, remaining, spent)
    context.go_to(epoch)
    return context


def restart(
    engine: Engine, progress: Progress, context: Context, particles: Tensor, wide: bool
) -> Progress:
    """Warm up again from particles (any number, dim) in the model's coordinates.

    If `wide`, do so in float64, unless the model cannot run in it.
    """
    space = context.space.in_frame(Frame(wide)) or context.space.changed(wide=False)
    # Algorithm 1 does not adapt, so it gets no new warm-up budget.
    began = progress.sweeps if context.settings.adapt else progress.began
    remaining = max(0, began + progress.budget - progress.sweeps)
    context = replace(context, space=space)
    context = begun(context, progress.seed, progress.sweeps, progress.budget, remaining)
    given = space.target.from_base(particles)
    given = given[space.potential(given)[0].isfinite()]
    count = max(context.settings.particles, len(given))
    stage = first_stage(engine, cycled(given, count) if len(given) else None, context)
    total = progress.total + Tally(context.budget.gradients)
    progress = replace(progress, began=began, spent=0.0, total=total, form=space.base.form)
    return _at_stage(progress, stage, spiked=False)


def advance(engine: Engine, progress: Progress, context: Context) -> tuple[Progress, Counts, Tally]:
    """Do one sweep. If it uses up the warm-up budget, also end warm-up."""
    sweeps, before, budget = progress.sweeps + 1, progress, context.budget
    remaining = max(0, progress.began + progress.budget - sweeps)
    context = begun(context, progress.seed, sweeps, progress.budget, remaining, progress.spent)
    stage, counts = engine.advance(progress.stage, context.in_frame(progress.frame))
    if not (remaining or isinstance(stage, Sampling)):
        stage = engine.finish(stage, context.in_frame(stage.frame))

    space, spent, needs_float64 = context.in_frame(stage.frame).space, budget.spent, False
    if isinstance(stage, Paused) and stage.checked is not None:
        needs_float64, noise = precision.checked(stage.ensemble, stage.checked, space)
        counts = counts._replace(noise=noise)
    size = len(counts.local.acceptance) if counts.local else stage.ensemble.size
    tally = replace(_tally(counts, size, budget.gradients), work=spent - progress.spent)
    progress = replace(progress, sweeps=sweeps, spent=spent, total=progress.total + tally)
    progress = _at_stage(progress, stage, counts.spiked)

    new_phase = stage.phase != before.stage.phase
    arrived = new_phase and (progress.warm or before.stage.phase in ("explore", "anneal"))
    audit_is_due = not before.warm and (arrived or sweeps in AUDITS)
    if needs_float64 or audit_is_due:
        particles = space.target.to_base(stage.ensemble.positions)
        space.base.audit(particles, context.generator)
        # V has changed, so the adaptation so far may be wrong.
        stepped_down = space.evaluator.adopt(space.base.form)
        if stepped_down or needs_float64:
            progress = restart(engine, progress, context, particles, wide=not stepped_down)
            tally += Tally(budget.gradients)
    return progress, counts, tally


def _at_stage(progress: Progress, stage: Stage, spiked: bool) -> Progress:
    """Go on to `stage`. The run remembers a spike, since a new warm-up may not find it again."""
    spiked |= progress.findings.spiked
    if spiked and isinstance(stage, Sampling):
        stage = replace(stage, findings=replace(stage.findings, spiked=True))
    return replace(progress, stage=stage, findings=Findings(spiked=spiked))


def _tally(counts: Counts, particles: int, gradients: int) -> Tally:
    """Copy a sweep's counts from the device to the host, in one transfer."""
    local, turnover, redrawn = counts.local, counts.turnover, counts.redrawn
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
