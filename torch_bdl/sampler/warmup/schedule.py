"""The order of warm-up's stages, and how long each may take. What they do is elsewhere.

explore → survey → balance → sample       a survey may recentre, or send explorers out again
descend → adapt → sample                  networks, and whatever has countless modes
iterate → sample                          Algorithm 1
"""

import math
from dataclasses import replace

from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.stage import SECOND, Context, Stage
from torch_bdl.sampler.sweep import Findings, Sampling
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.basins import Basins, capacity
from torch_bdl.sampler.warmup.describe.centring import recentred
from torch_bdl.sampler.warmup.describe.survey import Survey
from torch_bdl.sampler.warmup.search.cores import cores
from torch_bdl.sampler.warmup.search.coverage import Search, is_doubtful, unseen
from torch_bdl.sampler.warmup.search.descent import Descend
from torch_bdl.sampler.warmup.search.explore import Explore
from torch_bdl.sampler.warmup.search.restarts import restarts
from torch_bdl.sampler.warmup.search.scouts import scouts
from torch_bdl.sampler.warmup.tune.balance import USELESS, Balance
from torch_bdl.sampler.warmup.tune.chains import Chains
from torch_bdl.sampler.warmup.tune.classic import Iterate
from torch_bdl.sampler.warmup.tune.freeze import frozen
from torch_bdl.sampler.warmup.tune.minibatch import Minibatches
from torch_bdl.sampler.warmup.tune.tuner import QUARTER, ROUND

# Sweeps for explorers to reach a basin from the prior. Given particles get a quarter as many, to
# learn their scales; a network's descent half; and chains three times as many.
EXPLORE_SWEEPS = 40
# No stage before the last takes more than this share of the sweeps left, and the last has as much
# of them all.
SHARE = 0.35
# The work after which 500 warm-up steps start no new search. A survey gives up at twice this and
# the balance at three times, though not before they have had so many rounds.
PATIENCE, FEWEST_ROUNDS = 10 * SECOND, 6


def first_stage(given: Tensor | None, context: Context) -> Stage:
    """Begin a warm-up, from particles of shape (particles, dim) if there are any."""
    settings, ensemble = context.settings, None if given is None else _checked(given, context)
    if not settings.adapt:
        return Iterate.begin(ensemble or context.drawn(settings.particles), context)
    if effort.needs_chains(context.target):
        return _descend(ensemble or context.drawn(settings.particles), context)
    if not settings.explore:
        ensemble = ensemble or context.drawn(settings.particles)
        return _explore(ensemble, ensemble.size, Search(), context, EXPLORE_SWEEPS // 4)
    if ensemble is None:
        drawn = context.drawn(max(settings.particles, effort.explorers(context)))
        return _explore(drawn, 0, Search(), context)
    explorers = Ensemble.join([ensemble, context.drawn(effort.explorers(context))])
    return _explore(explorers, ensemble.size, Search(), context)


def next_stage(stage: Stage, context: Context) -> Stage:
    """Return the stage that does the next sweep. With no sweeps left, that is `Sampling`."""
    while not isinstance(stage, Sampling):
        stage, before = _after(stage, context, context.remaining == 0), stage
        if stage is before or (context.remaining and not isinstance(stage, Survey)):
            break
    return stage


def is_checked(before: Stage, after: Stage, context: Context) -> bool:
    """Whether to look for rounding in V now: where explorers have ended, and after each round."""
    if effort.needs_chains(context.target) or not context.settings.adapt:
        return False
    return (isinstance(after, Survey | Balance) and after.between_rounds) or (
        isinstance(before, Balance) and isinstance(after, Sampling) and before.rounds > 0
    )


def _after(stage: Stage, context: Context, over: bool) -> Stage:
    match stage:
        case Explore() if over or stage.sweeps == stage.length:
            if stage.sweeps == 0 and stage.known is None:  # no warm-up: all start where they are
                start = stage.ensemble.take(slice(context.settings.particles))
                return replace(next_stage(replace(stage, sweeps=1), context), ensemble=start)
            return Survey.begin(*stage.sorted(context), context)
        case Survey() if over or _spare(context) <= 0:
            return _balance(stage, context)
        case Survey() if stage.between_rounds and (stage.rounds or stage.still):
            return _after_survey(stage, context)
        case Balance() if over or (stage.between_rounds and stage.rounds):
            if not over and stage.rounds == 1 and stage.acceptance < USELESS:
                if (
                    context.settings.birth_death and stage.findings.unseen > 0.5
                ):  # the modes can be neither listed nor weighed
                    return _descend(stage.search.best(context.settings.particles), context)
                if context.settings.birth_death and not stage.basins.heavy.all():
                    # Nothing would take particles out of the light basins again.
                    basins = stage.basins.only(stage.basins.heavy.nonzero().squeeze(1))
                    return Balance.begin(basins, stage.findings, stage.search, context)
            done = stage.still and stage.forgetting >= 1
            hopeless = stage.rounds >= FEWEST_ROUNDS // 2 and stage.memory > context.budget
            if over or done or hopeless or _tired(stage.rounds, 3, context):
                return frozen(stage, context)
        case Descend() if over or stage.done:
            if context.target.stochastic:
                return Minibatches(stage.ensemble, stage.squares, stage.done)
            length = max(3 * EXPLORE_SWEEPS, min(context.remaining // 4, 25 * EXPLORE_SWEEPS))
            return Chains.begin(stage.ensemble, stage.scales, min(length, context.remaining))
        case Chains() if over or stage.sweeps >= stage.length:
            return stage.frozen(context)
        case Minibatches() if over or stage.sweeps >= ROUND:
            return stage.frozen(context)
        case Iterate() if over:
            return stage.frozen(context)
    return stage


def _after_survey(stage: Survey, context: Context) -> Stage:
    """Recentre, or survey on until the basins are still, and then search again if in doubt."""
    basins, search, old = stage.basins, stage.search, context.target
    doubtful = is_doubtful(basins.gaussians.weights, basins.reached.sum(1))
    # Where particles mix slowly, a basin that few explorers reached may yet prove part of another.
    waiting = doubtful and basins.tuner.duration > QUARTER and stage.rounds < FEWEST_ROUNDS
    done = (stage.still and not waiting) or _tired(stage.rounds, 2, context)
    if (done or stage.rounds == FEWEST_ROUNDS // 2) and _spare(context) > 4 * ROUND:
        assert search.typical is not None
        moved = recentred(basins, search.typical, context) if search.recentrings < 2 else None
        if moved is not None:
            return Survey.begin(moved, search.carried(old, context), context)
    if not done:
        return stage
    if not context.settings.explore:
        return _balance(stage, context)

    able = _spare(context) >= 2 * EXPLORE_SWEEPS and context.spent < _patience(context)
    if able and doubtful and search.passes < 4:
        drawn = context.drawn(effort.explorers(context) * 2**search.passes)
        search = replace(search, passes=search.passes + 1)
        return _explore(*restarts(basins, drawn, context), search, context, known=basins)
    if len(basins) > search.probed:
        first, search = not search.probed, replace(search, probed=len(basins))
        assert search.ends is not None
        finds = [scouts(basins.gaussians, search.ends.positions, first, context)]
        if found := [each for each in (*finds, cores(basins, context) if first else None) if each]:
            if _spare(context) < EXPLORE_SWEEPS + ROUND:
                return _balance(stage, context, unweighed=True)
            start = Ensemble.join(found)
            return _explore(start, start.size, search, context, EXPLORE_SWEEPS // 2, basins)
    return _balance(stage, context)


def _explore(
    start: Ensemble,
    direct: int,
    search: Search,
    context: Context,
    length: int = EXPLORE_SWEEPS,
    known: Basins | None = None,
) -> Explore:
    allowed = max(1, int(SHARE * context.remaining))
    search = replace(search, complete=search.complete and allowed >= length)
    return Explore.begin(start, direct, min(length, allowed), search, known, context.generator)


def _descend(start: Ensemble, context: Context) -> Descend:
    sweeps = max(1, min(EXPLORE_SWEEPS // 2, int(SHARE / 2 * context.remaining)))
    return Descend.begin(start, sweeps, context)


def _balance(stage: Survey, context: Context, unweighed: bool = False) -> Balance:
    """`unweighed`: a new basin was seen, and there is no time to weigh it."""
    basins, search, doubt = stage.basins, stage.search, 0.0
    if context.settings.explore and basins.ages.any():
        doubt = unseen(basins.gaussians.weights, basins.reached.sum(1)) + unweighed / (
            1 + len(basins)
        )
    # If most of the basins that there was room for proved false or light, so would the others.
    doubt += basins.lost * (2 * len(basins) > capacity(context))
    settled = search.complete and (stage.still or stage.rounds >= FEWEST_ROUNDS)
    findings = Findings(settled=settled, unseen=doubt, spiked=search.spiked)
    return Balance.begin(basins, findings, search, context)


def _spare(context: Context) -> float:
    """The sweeps left before the last stage must begin."""
    return context.remaining - SHARE * context.budget


def _patience(context: Context) -> float:
    return PATIENCE * math.sqrt(context.budget / 500)


def _tired(rounds: int, multiple: int, context: Context) -> bool:
    return rounds >= FEWEST_ROUNDS and context.spent > multiple * _patience(context)


def _checked(given: Tensor, context: Context) -> Ensemble:
    ensemble = Ensemble.at(given, context.potential)
    faults = ensemble.potentials.isinf().nonzero().squeeze(1).tolist()
    if faults:
        raise ValueError(
            f"The potential or its gradient is not finite at {len(faults)} of the "
            f"initial_particles, first at row {faults[0]}. Move them to where the model has "
            "a positive density, or leave initial_particles out."
        )
    return ensemble
