"""Birth-death among a fit's chains, by what each adds to the mixture's held-out score.

A chain's birth rate is the mean over held-out rows of p_chain(y) / p_mixture(y), less 1. That is
the paper's equation with the stacking loss (Yao, Vehtari and Gelman, 2022) in place of the KL
divergence. A chain gains by predicting the rows that the others miss.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.fit.judge import is_clear
from torch_bdl.fit.trials import Trial
from torch_bdl.network.dynamics.training import laggards

# The shares have a Dirichlet prior that counts as so many rows, and gives this part to the warm
# chains. So where few rows are held out, most chains sample the posterior itself.
PRIOR_ROWS, WARM_SHARE = 2.0, 0.85
# The cold chains get that part instead if their trial leads by so many nats, and standard errors.
CLEAR_NATS, CLEAR_ERRORS = 3.0, 2.0
# A cold chain's errors are rare and large, so fewer held-out rows than this often show none. The
# warm trial then goes on whole, unless the cold one leads by so many nats.
FEW_ROWS, NATS_ON_FEW_ROWS = 100, 10.0
GENERATIONS = 300
# A run of the kernel needs so many chains.
MIN_CHAINS = 2
# Without birth-death, the standard errors by which the cold trial must lead.
COLD_LEAD = 0.5


class Survivors(NamedTuple):
    """The chains that go on from one trial. Both lists hold the numbers of that trial's chains."""

    trial: Trial
    parents: list[int]  # whose settings each takes
    starts: list[int]  # whose weights each starts from


def better_trial(trials: Sequence[Trial]) -> list[Survivors]:
    """Keep all the chains of one trial. In doubt that is the warm one."""
    cold, warm = trials[0], _contenders(trials)[-1]
    best = cold if is_clear(cold.verdict.scores - warm.verdict.scores, 0.0, COLD_LEAD) else warm
    chains = list(range(len(best.scores)))
    return [Survivors(best, chains, chains)]


def birth_death(trials: Sequence[Trial]) -> list[Survivors]:
    """Choose as many chains as one trial had, from all the trials."""
    trials, chains = _contenders(trials), len(trials[0].scores)
    parts = [1 - WARM_SHARE, WARM_SHARE] if len(trials) > 1 else [1.0]
    gains = trials[0].verdict.scores - trials[-1].verdict.scores
    if len(gains) < FEW_ROWS and gains.sum() < NATS_ON_FEW_ROWS:
        return [Survivors(trials[-1], [*range(chains)], [*range(chains)])]
    if is_clear(gains, CLEAR_NATS / len(gains), CLEAR_ERRORS):
        parts.reverse()
    scores = torch.cat([trial.scores for trial in trials])
    prior = scores.new_tensor(parts).repeat_interleave(chains) * (PRIOR_ROWS / chains)
    shares = stacking_shares(scores, prior).view(len(trials), chains)
    sizes = whole_numbers(shares.sum(1), chains)
    if sizes.min() < MIN_CHAINS:
        sizes = chains * (torch.arange(len(sizes), device=sizes.device) == shares.sum(1).argmax())
    groups = zip(trials, shares, sizes.tolist(), strict=True)
    return [_offspring(trial, own, size) for trial, own, size in groups if size]


def stacking_shares(scores: Tensor, prior: Tensor) -> Tensor:
    """Return each chain's share once births and deaths balance.

    Args:
        scores: Held-out log likelihoods, of shape (chains, rows).
        prior: The rows that each chain is credited with beforehand, of shape (chains,).
    """
    scores, shares = scores.nan_to_num(-1e6).clamp(min=-1e6), prior / prior.sum()
    for _ in range(GENERATIONS):
        rows = (scores + shares.log().unsqueeze(1)).softmax(0).sum(1) + prior
        shares = rows / rows.sum()
    return shares


def whole_numbers(shares: Tensor, total: int) -> Tensor:
    """Divide `total` in proportion to the shares, by the largest remainders."""
    exact = shares * (total / shares.sum())
    counts = exact.floor().long()
    counts[(exact - counts).topk(total - int(counts.sum())).indices] += 1
    return counts


def _contenders(trials: Sequence[Trial]) -> Sequence[Trial]:
    """A warm trial that goes on from the cold one may lead only because it has trained longer."""
    cold, warm = trials[0], trials[-1]
    trained_longer = warm.leg.batch_size is not None and warm.training_nll < cold.training_nll
    return trials[:1] if trained_longer else trials


def _offspring(trial: Trial, shares: Tensor, size: int) -> Survivors:
    """An offspring takes a dead chain's weights, so that the mixture keeps that chain's mode."""
    counts = whole_numbers(shares, size)
    alive = counts.nonzero()[:, 0].tolist()
    born = torch.repeat_interleave((counts - 1).clamp(min=0)).tolist()
    usable = ((counts == 0) & ~laggards(trial.scores)).tolist()
    dead = [
        chain for chain in trial.scores.sum(1).argsort(descending=True).tolist() if usable[chain]
    ]
    return Survivors(trial, alive + born, alive + dead[: len(born)] + born[len(dead) :])
