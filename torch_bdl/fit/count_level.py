"""The level of a target that is a count. Counts cannot be standardised, so the outputs are shifted.

A new module's outputs are near 0, which means counts near 1. Chains that start there take very long
to reach counts in the thousands, and the prior would resist them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_bdl.fit.units import freedom_of, mean_of
from torch_bdl.network.likelihoods import Gaussian
from torch_bdl.network.likelihoods.counts import Counts
from torch_bdl.network.likelihoods.shapes import squeeze_single_output
from torch_bdl.network.outputs import OutputProbe
from torch_bdl.network.task import Task

# The outputs are shifted only if some channel needs at least this much.
MIN_OFFSET = 1.0
# The module's own weights are tested on at most this many rows.
TESTED_ROWS = 500


def beats_mean_count(task: Task, likelihood: Counts) -> bool:
    """Whether the module's own weights predict the counts better than their mean does.

    With large counts, a random module that merely ranks them passes the usual test of training.
    """
    own, y = _own_means_and_targets(task, likelihood)

    def loss(means: Tensor) -> Tensor:
        return (means - y.xlogy(means)).nansum()

    return bool(loss(own) < loss(y.nanmean(0)))


def is_at_level(task: Task, likelihood: Counts) -> bool:
    """Whether the module's own weights give about the right mean count."""
    own, y = _own_means_and_targets(task, likelihood)
    return bool((own.mean() / y.nanmean()).log().abs() < MIN_OFFSET)


@torch.no_grad()
def with_offset(
    likelihood: Counts, task: Task, probe: OutputProbe, channels: tuple[int, ...]
) -> Counts:
    """Shift the outputs to the mean count, if the module's last bias could undo that."""
    if likelihood.takes_means or not freedom_of(probe, Gaussian()).shift:
        return likelihood
    # At zero weights, the outputs hold only what the module adds itself, such as a log exposure.
    zeros = {name: torch.zeros_like(weight) for name, weight in probe.weights.items()}
    built_in = mean_of(squeeze_single_output(probe.run(zeros)), channels)
    offset = mean_of(task.targets, channels).clamp(min=1 / len(task.rows)).log() - built_in
    if offset.abs().max() < MIN_OFFSET:
        return likelihood
    return replace(likelihood, offset=offset.tolist())


@torch.no_grad()
def _own_means_and_targets(task: Task, likelihood: Counts) -> tuple[Tensor, Tensor]:
    task = task.in_memory(TESTED_ROWS)
    own = {name: weight.unsqueeze(0) for name, weight in task.weights.items()}
    return likelihood.means(task.table(own, pad=False)[0]), task.targets
