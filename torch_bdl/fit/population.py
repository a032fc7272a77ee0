"""Choose a trial, and then its chains by what each adds to the mixture's held-out score.

A chain's birth rate is the mean over held-out rows of p_chain(y) / p_mixture(y), minus 1. That is
the birth-death equation of Lu, Lu and Nolen (2019), with the stacking loss (Yao, Vehtari and
Gelman, 2022) in place of the KL divergence. A chain gains by predicting the rows that others miss.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.fit.defaults import Defaults
from torch_bdl.fit.judge import is_clear
from torch_bdl.fit.trials import Trial
from torch_bdl.network.chains.training import laggards

# With fewer held-out rows than this, `Defaults.nats_on_few_rows` applies.
FEW_ROWS = 100
# The chains' mixture weights have a Dirichlet prior that is worth this many rows.
PRIOR_ROWS = 2.0
GENERATIONS = 300
# A member of the user's ensemble lags if it is clearly this many nats per target behind the best.
MAX_LAG = 0.1
# Any member dies if its birth rate is clearly below minus this.
MIN_DEATH_RATE = 0.02
# "Clearly" means by this many standard errors. One row counts for at most this many nats.
ERRORS, MAX_NATS = 2.0, 10.0


class Survivors(NamedTuple):
    """The chains of the final run. Both lists hold indices of the trial's chains."""

    parents: list[int]  # the chain that each takes its AdamW settings from
    starts: list[int]  # the chain that each takes its starting weights from


def better_trial(trials: Sequence[Trial], defaults: Defaults) -> Trial:
    """Choose the cold (first) trial if it is clearly better, and otherwise the warm (last) one."""
    cold, warm = trials[0], trials[-1]
    # A warm trial that continues from the cold one may lead only because it has trained longer.
    if warm.schedule.batch_size is not None and warm.training_nll < cold.training_nll:
        return cold
    gains = cold.verdict.scores - warm.verdict.scores
    least = defaults.nats_on_few_rows / len(gains) if len(gains) < FEW_ROWS else 0.0
    return cold if is_clear(gains, least, defaults.cold_lead) else warm


def birth_death(scores: Tensor) -> Survivors:
    """Choose the next generation from held-out log likelihoods, of shape (chains, rows).

    An offspring takes a dead chain's weights, so that the mixture keeps that chain's mode.
    """
    chains = len(scores)
    shares = stacking_shares(scores, scores.new_full((chains,), PRIOR_ROWS / chains))
    counts = whole_numbers(shares, chains)
    alive = counts.nonzero()[:, 0].tolist()
    born = torch.repeat_interleave((counts - 1).clamp(min=0)).tolist()
    usable = ((counts == 0) & ~laggards(scores)).tolist()
    dead = [chain for chain in scores.sum(1).argsort(descending=True).tolist() if usable[chain]]
    return Survivors(alive + born, alive + dead[: len(born)] + born[len(dead) :])


def helpful_members(scores: Tensor) -> list[int]:
    """Return the members of an equally weighted ensemble that survive, in their own order.

    The worst dies first, and the rates are then computed again. Stacking's equilibrium would also
    drop good members that resemble others, and so fit the noise in the held-out rows.

    Args:
        scores: Held-out log likelihoods per target, of shape (members, rows).
    """
    best = scores[scores.sum(1).argmax()]
    lags = [is_clear((best - own).clamp(-MAX_NATS, MAX_NATS), MAX_LAG, ERRORS) for own in scores]
    alive = list(range(len(scores)))
    while len(alive) > 1:
        others = len(alive) - 1
        shares = scores[alive].softmax(0)
        # The gain in each row's score from a member's death. It is about -(birth rate) / others.
        gains = ((1 - shares) * len(alive) / others).log().clamp(min=-MAX_NATS)
        doomed = {
            member: float(gain.mean())
            for member, gain in zip(alive, gains, strict=True)
            if is_clear(gain, MIN_DEATH_RATE / others, ERRORS)
            or (lags[member] and not is_clear(-gain, 0.0, ERRORS))
        }
        if not doomed:
            break
        alive.remove(max(doomed, key=doomed.__getitem__))
    return alive


def stacking_shares(scores: Tensor, prior: Tensor) -> Tensor:
    """Return each chain's mixture weight at the equilibrium of birth-death.

    Args:
        scores: Held-out log likelihoods, of shape (chains, rows).
        prior: The Dirichlet prior's pseudo-counts, of shape (chains,).
    """
    scores, shares = scores.nan_to_num(-1e6).clamp(min=-1e6), prior / prior.sum()
    for _ in range(GENERATIONS):
        rows = (scores + shares.log().unsqueeze(1)).softmax(0).sum(1) + prior
        shares = rows / rows.sum()
    return shares


def whole_numbers(shares: Tensor, total: int) -> Tensor:
    """Split `total` into integers in proportion to `shares`, by the largest remainder method."""
    exact = shares * (total / shares.sum())
    counts = exact.floor().long()
    counts[(exact - counts).topk(total - int(counts.sum())).indices] += 1
    return counts
