"""Test whether explorers that seem to be in many basins are in one mode, as Stan's chains would.

In hundreds of dimensions, two points of a curved mode seldom have a straight path between them. A
survey of such false basins is slow, and its masses are noise. But if the explorers forget where
they were, by local moves alone, there is only one mode.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.core.boundaries import displacement
from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts
from torch_bdl.sampler.long_stage import Sweeps, Swept
from torch_bdl.sampler.space import Space
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.sweep import local_move
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.warmup import effort
from torch_bdl.warmup.basins.basins import Basins
from torch_bdl.warmup.basins.levels import heights
from torch_bdl.warmup.basins.sort import basins_of
from torch_bdl.warmup.found import Found
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.starts import Starts, spread_of
from torch_bdl.warmup.tune.fit import one_gaussian
from torch_bdl.warmup.tune.mixing import Mixing
from torch_bdl.warmup.tune.tuner import Tuner

# Each explorer must come within this many sds of the median, in every coordinate.
MIDDLE = 2.0
# Its average position may be this many times as far from the median as most are.
MAX_DISTANCE = 2.0
# This share of the explorers may fail those tests. They are then sorted into basins as usual.
MAX_APART = 0.02
# The others may keep this much correlation between the first half of the test and the second.
MAX_MEMORY = 0.7


def is_worth_testing(found: Found, context: Context) -> bool:
    """Whether many explorers are alone in a basin, in too many dimensions for a full covariance."""
    large = found.basins.ensemble.dim**2 > WARMUP.axes_size
    has_time = effort.search_sweeps_left(context.budget) > 4 * WARMUP.explore_sweeps
    scattered = found.scattered > WARMUP.scattered_share
    return large and scattered and context.settings.has_exact_moves and has_time


def in_one_basin(found: Found, context: Context) -> Sweeps[Found]:
    """Return `found` with one main basin if the explorers mix, and otherwise as it is."""
    space, ensemble, mixing = context.space, found.ends.ensemble, Mixing()
    steps = min(4 * WARMUP.round, effort.longest_trajectory(space, context.budget))
    # Each has its own step size, so that none is stuck because it is far from the typical set.
    step_sizes = torch.full_like(ensemble.potentials, ensemble.dim**-0.25)
    labels = torch.zeros_like(step_sizes, dtype=torch.long)
    visited = torch.zeros_like(ensemble.positions, dtype=torch.bool)  # the middle, by coordinate
    averages = []  # of each explorer's offset from the middle, in each round
    while mixing.rounds < 2 * WARMUP.fewest_rounds:
        middle, spread = ensemble.positions.median(0).values, spread_of(ensemble.positions)
        scales, history = (spread / spread_of(ensemble.gradients)).sqrt(), []
        for _ in range(WARMUP.round):
            tuning = Tuning("kinetic", None, step_sizes, steps, scales=scales, isokinetic=True)
            ensemble, outcome = local_move(ensemble, tuning, space, context.generator)
            surplus = outcome.acceptance - WARMUP.explorer_acceptance
            step_sizes = step_sizes * (WARMUP.step_rate * surplus).exp()
            step_sizes = step_sizes.clamp(max=WARMUP.longest_step)
            history.append(ensemble)
            yield Swept("explore", ensemble, space.frame, Counts(outcome))
        positions = torch.stack([past.positions for past in history])
        offsets = (displacement(positions - middle, space.period) / spread).nan_to_num()
        visited |= (offsets.abs() < MIDDLE).any(0)
        averages.append(offsets.mean(0))
        mixing = mixing.after(history, 0.0)
        if mixing.rounds < 2:
            continue
        if mixing.spacing > 4 * WARMUP.most_thinning:
            break
        # One explorer may be in another mode: at another V, or apart in one or all coordinates.
        distances = torch.stack(averages).mean(0).norm(dim=1)
        apart = (heights(history, labels).abs().amin(0) > 1) | ~visited.all(1)
        apart |= distances > MAX_DISTANCE * distances.median()
        few_apart = apart.sum() <= MAX_APART * ensemble.size
        if mixing.settled and few_apart and _memory(torch.stack(averages)[:, ~apart]) < MAX_MEMORY:
            ends = replace(found.ends, ensemble=ensemble, scales=scales.expand_as(visited))
            basins = _one_basin(ends, ~apart, history, steps, space)
            if apart.any():
                basins = basins_of(ends.take(apart.nonzero().squeeze(1)), space, basins)
            return replace(found, ends=ends, basins=basins, first_hits=basins.hits)
    return found


def _memory(averages: Tensor) -> float:
    """Return the correlation of the earlier and later averages (rounds, explorers, dim).

    It is taken along the direction in which the earlier ones differ most, since two modes may
    differ only a little in each coordinate.
    """
    early, late = (half.mean(0) - half.mean((0, 1)) for half in averages.double().chunk(2))
    direction = torch.linalg.svd(early, full_matrices=False).Vh[0]
    return float(torch.cosine_similarity(early @ direction, late @ direction, 0))


def _one_basin(
    ends: Starts, chosen: Tensor, history: list[Ensemble], steps: int, space: Space
) -> Basins:
    rows = chosen.nonzero().squeeze(1)
    points = Ensemble.join([past.take(rows) for past in history])
    gaussian = one_gaussian(points, space.period, space.walls)
    tuner = replace(Tuner.begin(gaussian), most=steps)
    reached, ages = ends.counts[rows].sum(0, keepdim=True), torch.ones_like(gaussian.weights)
    return Basins(ends.ensemble.take(rows), torch.zeros_like(rows), tuner, reached, ages)
