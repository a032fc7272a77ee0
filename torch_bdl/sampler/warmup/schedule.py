"""The order of warm-up's stages, and how long each may take. What they do is elsewhere.

- explore, survey, balance, sample. A survey may change the frame, or have the search go on.
- explore, survey, product, sample: where parts each choose a well.
"""

import math
from dataclasses import replace

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.sampler.stage import SECOND, Context, Stage
from torch_bdl.sampler.sweep import Findings, Sampling
from torch_bdl.sampler.warmup import effort
from torch_bdl.sampler.warmup.describe.basins import Basins
from torch_bdl.sampler.warmup.describe.fold import pivot_on
from torch_bdl.sampler.warmup.describe.reframe import look_for_symmetry, reframed
from torch_bdl.sampler.warmup.describe.survey import Survey
from torch_bdl.sampler.warmup.search.coverage import Ends, Search
from torch_bdl.sampler.warmup.search.decide import (
    is_doubtful,
    is_rugged,
    narrow_finds,
    unlisted,
)
from torch_bdl.sampler.warmup.search.explore import Explore
from torch_bdl.sampler.warmup.search.hops import COLLAPSED, Hop
from torch_bdl.sampler.warmup.search.variations import components
from torch_bdl.sampler.warmup.tune.balance import USELESS, Balance
from torch_bdl.sampler.warmup.tune.freeze import frozen
from torch_bdl.sampler.warmup.tune.pooled import Pooled
from torch_bdl.sampler.warmup.tune.product import Product
from torch_bdl.sampler.warmup.tune.tuner import QUARTER, ROUND

# Sweeps for explorers to reach a basin from the prior. Given particles get a quarter as many, to
# learn their scales.
EXPLORE_SWEEPS = 40
# No stage before the last takes more than this share of the sweeps left, and the last has as much
# of them all.
SHARE = 0.35
# The work after which 500 warm-up steps start no new search. A survey gives up at twice this and
# the balance at three times, though not before they have had so many rounds.
PATIENCE, FEWEST_ROUNDS = 10 * SECOND, 6


def first_stage(ensemble: Ensemble | None, context: Context) -> Stage:
    """Begin the search, from the given particles if there are any."""
    settings = context.settings
    if not settings.explore:
        given_ends = Ends.of(ensemble or context.drawn(settings.particles), (0, 1))
        return _explore(given_ends, True, Search(), None, context, EXPLORE_SWEEPS // 4)
    count = max(0 if ensemble else settings.particles, effort.explorers(context))
    start = Ends.of(context.drawn(count), (1, 0))
    if ensemble is not None:
        start = Ends.of(ensemble, (0, 1), count).joined(start)
    length = _allowed(EXPLORE_SWEEPS, context)
    search = Search(complete=length == EXPLORE_SWEEPS)
    return Explore.begin(start, start.ensemble.size - count, length, search, None, context)


def next_stage(stage: Stage, context: Context) -> Stage:
    """Return the stage that does the next sweep. With no sweeps left, that is `Sampling`."""
    while not context.remaining and not isinstance(stage, Sampling):
        stage = _after(stage, context, True)
    following = _after(stage, context, False)
    # Explorers that found nothing new leave nothing to survey.
    return _after(following, context, False) if isinstance(stage, Explore) else following


def is_checked(before: Stage, after: Stage) -> bool:
    """Whether to look for rounding in V now: where explorers have ended, and after each round."""
    return (isinstance(after, Survey | Balance) and after.between_rounds) or (
        isinstance(before, Balance) and isinstance(after, Sampling) and before.rounds > 0
    )


def _after(stage: Stage, context: Context, over: bool) -> Stage:
    match stage:
        case Explore() if over or stage.sweeps == stage.length:
            if stage.sweeps == 0 and stage.search.ends is None:  # no warm-up at all
                start = stage.ensemble.take(slice(context.settings.particles))
                return replace(next_stage(replace(stage, sweeps=1), context), ensemble=start)
            basins, search = stage.sorted(context)
            if not over and stage.search.ends is None and _hops_first(search, context):
                return _hop(search, context)
            return Survey.begin(basins, search, context)
        case Hop() if over or stage.agreed or _is_hopped_out(stage, context):
            search = replace(stage.search, hopped=True, pivots=1)
            typical = stage.round_the_best(context)
            if not look_for_symmetry(typical, stage.search, context) and (
                cell := context.frame.cell
            ):
                pivot_on(typical, cell, context)
            return _explore(stage.found(context), True, search, None, context, EXPLORE_SWEEPS // 2)
        case Survey() if over or _spare(context) <= 0:
            return _balance(stage, context)
        case Survey() if stage.between_rounds and (stage.rounds or stage.still):
            return _after_survey(stage, context)
        case Balance() if over or (stage.between_rounds and stage.rounds):
            return frozen(stage, context) if over else _after_balance(stage, context)
        case Product() | Pooled() if over or (stage.between_rounds and stage.rounds):
            done = stage.rounds >= 3 + isinstance(stage, Pooled) and stage.forgetting >= 1
            if over or done or _tired(stage.rounds, 3, context):
                return stage.frozen(context)
        case _ if over:
            return stage.finish(context)
    return stage


def _after_survey(stage: Survey, context: Context) -> Stage:
    """Change the frame, or survey on until the basins are still, and then search if in doubt."""
    basins, search = stage.basins, stage.search
    # Where particles mix slowly, a basin that few explorers reached may yet prove part of another.
    waiting = (
        basins.tuner.duration > QUARTER and stage.rounds < FEWEST_ROUNDS and is_doubtful(basins)
    )
    done = (stage.still and not waiting) or _tired(stage.rounds, 2, context)
    if (done or stage.rounds == FEWEST_ROUNDS // 2) and _spare(context) > 4 * ROUND:
        moved, search = reframed(basins, search, done, context)
        if moved is not None:
            return Survey.begin(moved, search, context)
        stage = replace(stage, search=search)
    if not done:
        return stage
    return (context.settings.explore and _further_search(basins, search, context)) or _balance(
        stage, context
    )


def _further_search(basins: Basins, search: Search, context: Context) -> Stage | None:
    assert search.ends is not None
    crowded = (search.lonely > 0.6 and search.passes == 1 and not search.hopped) or basins.lost
    frame = context.frame
    # Components of several entries each are a mixture's, and those share out the data.
    mixture = frame.cell and any(f.permuted and f.singles.shape[1] > 1 for f in frame.cell.factors)
    if crowded and is_doubtful(basins) and effort.is_plain(context) and not mixture:
        context.enter(replace(frame, cell=None))  # A product weighs copies as it does any wells.
        if product := Product.tried(search.ends, _findings(search), context):
            return product
        context.enter(frame)
    if _spare(context) >= 2 * EXPLORE_SWEEPS:
        if is_rugged(basins, search):
            return _hop(search, context)
        if is_doubtful(basins) and search.passes < 4 and context.spent < _patience(context):
            drawn = context.drawn(effort.explorers(context) * 2**search.passes)
            start = Ends.of(drawn, (1, 0), search.starts)
            search = replace(search, passes=search.passes + 1)
            return _explore(start, False, search, basins, context, EXPLORE_SWEEPS)
    if len(basins) > search.probed and (finds := narrow_finds(basins, search, context)):
        search = replace(search, probed=len(basins))
        if _spare(context) < EXPLORE_SWEEPS + ROUND:  # there is no time to weigh them
            search = replace(search, unweighed=finds.ensemble.positions)
            return _balance(Survey(basins.ensemble, basins, search, still=True), context)
        return _explore(finds, True, search, basins, context, EXPLORE_SWEEPS // 2)
    return None


def _after_balance(stage: Balance, context: Context) -> Stage:
    if stage.rounds == 1 and stage.acceptance < USELESS and context.settings.birth_death:
        basins = stage.reweighed_basins()
        if not basins.heavy.all():  # nothing would take particles out of the light ones again
            basins = basins.only(basins.heavy.nonzero().squeeze(1))
            return Balance.begin(basins, stage.findings, stage.search, context)
    done = stage.still and stage.forgetting >= 1
    if _gaussians_hinder(stage, context) and (done or stage.rounds >= FEWEST_ROUNDS // 2):
        return Pooled.begin(stage, context)
    hopeless = stage.rounds >= FEWEST_ROUNDS // 2 and stage.memory > context.budget
    return frozen(stage, context) if done or hopeless or _tired(stage.rounds, 3, context) else stage


def _gaussians_hinder(stage: Balance, context: Context) -> bool:
    """Whether offspring fail, while several Gaussians or a cell confine a slow local move."""
    settings = context.settings
    free = effort.is_plain(context) and settings.dynamics == "kinetic" and not settings.step_size
    confined = len(stage.tuner.gaussians) > 1 or context.frame.cell is not None
    ready = free and not context.near_cell and context.remaining >= 4 * ROUND
    return ready and confined and stage.acceptance < USELESS and stage.memory > 2


def _hops_first(search: Search, context: Context) -> bool:
    """Whether the explorers of a model with components all ended apart, and are dear to survey."""
    dear = context.work(effort.PARTICLES) * ROUND * FEWEST_ROUNDS > PATIENCE / 5
    ready = context.settings.explore and _spare(context) >= 2 * EXPLORE_SWEEPS
    return search.lonely > 0.6 and dear and ready and components(context) is not None


def _hop(search: Search, context: Context) -> Hop:
    return Hop.begin(search, _patience(context) / EXPLORE_SWEEPS, context)


def _is_hopped_out(stage: Hop, context: Context) -> bool:
    """Hopping has the explorers' sweeps, and up to twice as many while it still finds better."""
    allowed = min(max(EXPLORE_SWEEPS, 2 * stage.improved), 2 * EXPLORE_SWEEPS)
    return stage.sweeps >= allowed or _spare(context) < EXPLORE_SWEEPS + ROUND


def _explore(
    start: Ends, direct: bool, search: Search, known: Basins | None, context: Context, length: int
) -> Explore:
    allowed = _allowed(length, context)
    search = replace(search, complete=search.complete and allowed == length)
    return Explore.begin(start, direct * start.ensemble.size, allowed, search, known, context)


def _allowed(length: int, context: Context) -> int:
    return min(length, max(1, int(SHARE * context.remaining)))


def _balance(stage: Survey, context: Context) -> Balance:
    basins, search = stage.basins, stage.search
    doubt = unlisted(basins, search, context)
    settled = search.complete and (stage.still or stage.rounds >= FEWEST_ROUNDS)
    findings = replace(_findings(search), settled=settled, unseen=doubt)
    return Balance.begin(basins, findings, search, context)


def _findings(search: Search) -> Findings:
    notes = (COLLAPSED,) * search.collapsed
    return Findings(settled=search.complete, spiked=search.spiked, notes=notes)


def _spare(context: Context) -> float:
    """The sweeps left before the last stage must begin."""
    return context.remaining - SHARE * context.budget


def _patience(context: Context) -> float:
    return PATIENCE * math.sqrt(context.budget / 500)


def _tired(rounds: int, multiple: int, context: Context) -> bool:
    return rounds >= FEWEST_ROUNDS and context.spent > multiple * _patience(context)
