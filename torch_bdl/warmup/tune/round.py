"""A round of sweeps, in which only the step sizes adapt. All else is refitted between rounds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.moves.outcome import Counts, Turnover
from torch_bdl.sampler.long_stage import Sweeps, Swept
from torch_bdl.sampler.stage import Context, Settings
from torch_bdl.sampler.sweep import local_move, sweep
from torch_bdl.sampler.tuning import Tuning
from torch_bdl.symmetry.base import Images
from torch_bdl.warmup.numbers import WARMUP
from torch_bdl.warmup.tune.laggards import without_laggards
from torch_bdl.warmup.tune.tuner import Tuner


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
    tuning_of: Callable[[Tuner, Settings], Tuning] = Tuner.tuning,
    labels: Tensor | None = None,
    deaths: bool = True,
) -> Sweeps[Round]:
    """Do one round. Yield every sweep but the last, which the caller yields after its refit.

    Args:
        labels: (particles,), a fixed Gaussian for each particle. Only the local move is then made.
        deaths: whether laggards are replaced by copies of other particles at the end.
    """
    space, settings, generator = context.space, context.settings, context.generator
    history, labellings, births = [], [], 0.0
    unstable = torch.zeros_like(ensemble.potentials)
    redrawn = unstable.new_zeros((), dtype=torch.long)
    kept = slice(WARMUP.most_fitted if labels is None else None)
    for index in range(WARMUP.round):
        tuning, before = tuning_of(tuner, settings), ensemble
        if labels is not None:
            ensemble, outcome = local_move(ensemble, tuning, space, generator, labels)
            images, counts = Images(ensemble), Counts(outcome)
        else:
            images, counts = sweep(ensemble, tuning, space, generator, context.budget.epoch)
            ensemble = images.particles
        if images.own is not None:
            labellings.append(images.own.labels[kept])
            before = images.ensemble
        history.append(images.ensemble.take(kept))
        births += float(counts.turnover.births) if counts.turnover else 0
        redrawn = redrawn + (0 if counts.redrawn is None else counts.redrawn)
        if counts.local and (labels is not None or settings.leapfrog_step is None):
            owners = tuner.gaussians.nearest(before.positions) if labels is None else labels
            tuner = tuner.adapted(owners, counts.local, settings.acceptance)
            unstable = (
                unstable if counts.local.unstable is None else unstable + counts.local.unstable
            )
        swept = Swept(
            "balance" if labels is None else "survey", ensemble, space.frame, counts, len(tuner)
        )
        if index < WARMUP.round - 1:
            yield swept

    if deaths:
        owners = tuner.gaussians.nearest(history[-1].positions) if labels is None else labels
        history, dead = without_laggards(
            history, owners, generator, unstable[kept] * (labels is None)
        )
        living = history[-1]
        if images.own is not None:
            living = space.at(images.own.take(kept).actual(living.positions))
        ensemble = Ensemble.join([living, ensemble.take(slice(living.size, None))])
        # Count the replacements as births of the last sweep.
        if dead and settings.birth_death:
            turnover = counts.turnover or Turnover(0 * dead)
            counts = counts._replace(turnover=turnover._replace(births=turnover.births + dead))
    offers = WARMUP.round * ensemble.size
    last = Swept(swept.phase, ensemble, space.frame, counts, len(tuner), checked=ensemble)
    shares = births / offers, float(unstable.sum()) / offers, redrawn / offers
    return Round(history, labellings, tuner, *shares, last)


def settled_part(history: Sequence[Ensemble]) -> list[Ensemble]:
    """Drop the first quarter of a round, in which the particles adjust to the last refit."""
    return list(history[len(history) // 4 :])
