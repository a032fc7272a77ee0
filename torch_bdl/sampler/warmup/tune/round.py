"""A round of sweeps, in which only the step sizes adapt. All else is refitted between rounds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts, Turnover
from torch_bdl.sampler.long_stage import Sweeps, Swept
from torch_bdl.sampler.stage import Context
from torch_bdl.sampler.sweep import Tuning, local_move, near_symmetry_sweep, sweep
from torch_bdl.sampler.warmup.numbers import WARMUP
from torch_bdl.sampler.warmup.tune.laggards import without_laggards
from torch_bdl.sampler.warmup.tune.tuner import Tuner


class Round(NamedTuple):
    history: list[Ensemble]  # with a near symmetry, the particles' images in its cell
    labellings: list[Tensor]  # with a near symmetry, the labelling of each image
    tuner: Tuner
    acceptance: float  # of the offspring
    unstable: float  # the fraction of the trajectories that were unstable
    redrawn: Tensor  # the acceptance of each group of coordinates that has redraws
    last: Swept  # for the caller to yield, once it has refitted


def one_round(
    ensemble: Ensemble,
    tuner: Tuner,
    context: Context,
    tuning_of: Callable[[Tuner, Context], Tuning] = Tuner.tuning,
    labels: Tensor | None = None,
    deaths: bool = True,
) -> Sweeps[Round]:
    """Do one round. Yield every sweep but the last, which the caller yields after its refit.

    Args:
        labels: (particles,), a fixed Gaussian for each particle. Only the local move is then made.
        deaths: whether laggards are replaced by copies of other particles at the end.
    """
    history, labellings, births = [], [], 0.0
    unstable = torch.zeros_like(ensemble.potentials)
    redrawn = unstable.new_zeros((), dtype=torch.long)
    kept = slice(WARMUP.most_fitted if labels is None else None)
    for index in range(WARMUP.round):
        tuning, before = tuning_of(tuner, context), ensemble
        if labels is not None:
            ensemble, outcome = local_move(ensemble, tuning, context, labels)
            images, counts = ensemble, Counts(outcome)
        elif context.near_cell:
            ensemble, counts, (images, labelling) = near_symmetry_sweep(ensemble, tuning, context)
            labellings.append(labelling[kept])
            before = images
        else:
            ensemble, counts = sweep(ensemble, tuning, context)
            images = ensemble
        history.append(images.take(kept))
        births += float(counts.turnover.births) if counts.turnover else 0
        redrawn = redrawn + (0 if counts.redrawn is None else counts.redrawn)
        if counts.local and (labels is not None or context.settings.leapfrog_step is None):
            owners = tuner.gaussians.nearest(before.positions) if labels is None else labels
            tuner = tuner.adapted(owners, counts.local, context)
            unstable = (
                unstable if counts.local.unstable is None else unstable + counts.local.unstable
            )
        swept = Swept("balance" if labels is None else "survey", ensemble, counts, len(tuner))
        if index < WARMUP.round - 1:
            yield swept

    if deaths:
        owners = tuner.gaussians.nearest(history[-1].positions) if labels is None else labels
        history, dead = without_laggards(
            history, owners, context.generator, unstable[kept] * (labels is None)
        )
        living = history[-1]
        if labellings and (cell := context.near_cell):
            unfolding = cell.unfolding(labellings[-1], living.positions)
            living = context.at(cell.moved(living.positions, unfolding))
        ensemble = Ensemble.join([living, ensemble.take(slice(living.size, None))])
        # Count the replacements as births of the last sweep.
        if dead and context.settings.birth_death:
            turnover = counts.turnover or Turnover(0 * dead)
            counts = counts._replace(turnover=turnover._replace(births=turnover.births + dead))
    offers = WARMUP.round * ensemble.size
    last = Swept(swept.phase, ensemble, counts, len(tuner), checked=ensemble)
    shares = births / offers, float(unstable.sum()) / offers, redrawn / offers
    return Round(history, labellings, tuner, *shares, last)


def settled_part(history: Sequence[Ensemble]) -> list[Ensemble]:
    """Drop the first quarter of a round, in which the particles adjust to the last refit."""
    return list(history[len(history) // 4 :])
