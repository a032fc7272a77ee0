"""Measure how fast the particles mix, from the autocorrelation of x and |x − mean|."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble
from torch_bdl.core.records import Record
from torch_bdl.sampler.budget import Budget
from torch_bdl.warmup import effort
from torch_bdl.warmup.numbers import WARMUP

# The most features that are rank-normalised.
RANKED_FEATURES = 48


@dataclass(frozen=True)
class Mixing(Record):
    """What the rounds of tuning have shown so far."""

    acceptance: float = 1.0  # of the offspring, in the last round
    spacing: float = 1.0  # the sweeps between two nearly independent draws
    draws: float = 0.0  # the number of such draws that each particle has made
    rounds: int = 0
    limit: float = 0.0  # the work of warm-up at which the tuning stops

    @classmethod
    def begin(cls, several: bool, budget: Budget) -> "Mixing":
        """`several` says whether there is more than one basin."""
        allowed = effort.work_budget(budget)
        own = allowed * (WARMUP.extra_effort if several else 1)
        return cls(limit=max(3 * allowed, budget.spent + own))

    def after(
        self,
        history: Sequence[Ensemble],
        acceptance: float,
        averaged: bool = False,
        origins: Tensor | float = 0.0,
    ) -> "Mixing":
        """Add a round. If its spacing is noisy, it can be `averaged` with the one before."""
        spacing = sweeps_between_draws(history, origins)
        steady = math.sqrt(spacing * self.spacing) if averaged and self.rounds else spacing
        draws = self.draws + len(history) / spacing
        return Mixing(acceptance, steady, draws, self.rounds + 1, self.limit)

    @property
    def settled(self) -> bool:
        return self.draws >= WARMUP.settling_draws

    def is_over_budget(self, budget: Budget) -> bool:
        """Particles that are half way to settling get the time to finish."""
        limit = self.limit * (2 if self.draws > WARMUP.settling_draws / 2 else 1)
        return self.rounds >= WARMUP.fewest_rounds and budget.spent > limit


def features(offsets: Tensor, potentials: Tensor) -> Tensor:
    """Join offsets (..., dim) from the mean, |offsets| and V (...) into (..., 2 dim + 1)."""
    return torch.cat([offsets, offsets.abs(), potentials.unsqueeze(-1)], -1)


def sweeps_between_draws(history: Sequence[Ensemble], origins: Tensor | float = 0.0) -> float:
    """Return the lag at which the slowest feature's autocorrelation is `WARMUP.correlation`.

    The lag is that of an AR(1) chain with the same autocorrelation time.

    Args:
        origins: (particles, dim), subtracted from the positions. Give each particle's basin mean if
            the particles are not expected to change basins.
    """
    offsets = torch.stack([past.positions - origins for past in history], 1)
    offsets = offsets - offsets[:, -1].median(0).values
    values = torch.cat([offsets, offsets.abs()], 2)

    def correlations(values: Tensor, lag: int) -> Tensor:
        return 1 - (values[:, lag:] - values[:, :-lag]).square().mean((0, 1)) / 2

    # Ranking is slow, so first drop the features that mix well with their outliers clipped.
    if values.shape[2] > RANKED_FEATURES:
        reach = 3 * offsets[:, -1].abs().median(0).values.repeat(2)
        clipped = values.clamp(-reach, reach)
        jumps = clipped.diff(dim=1).square().mean((0, 1))
        spreads = (clipped - clipped.mean((0, 1))).square().mean((0, 1))
        rates = (jumps / spreads).nan_to_num()
        values = values[..., rates.topk(RANKED_FEATURES, largest=False).indices]
    values = _normal_scores(values)
    # Select by lag 1, which is precise. At a long lag, the worst of many features is mostly noise.
    slowest = correlations(values, 1).topk(min(WARMUP.slowest_features, values.shape[2])).indices
    lags = torch.stack([correlations(values[..., slowest], k) for k in range(1, len(history) - 1)])
    lags = lags.double().clamp(max=0.999)
    lags = lags * (lags > 2 / math.sqrt(len(values) * len(history))).cumprod(0)
    # Extrapolate beyond the last lag with the average rate of decay.
    decay = lags[-1] ** (1 / len(lags))
    time = float((1 + 2 * (lags.sum(0) + lags[-1] * decay / (1 - decay))).max())
    return max(1.0, math.log(WARMUP.correlation) / math.log(max((time - 1) / (time + 1), 1e-9)))


def _normal_scores(values: Tensor) -> Tensor:
    """Rank-normalise values (particles, sweeps, features), so that outliers do not dominate."""
    order = values.flatten(0, 1).argsort(dim=0, stable=True)
    levels = (torch.arange(len(order), device=order.device).to(values.dtype) + 0.5) / len(order)
    scores = torch.special.ndtri(levels).unsqueeze(1).expand_as(order)
    return torch.empty_like(scores).scatter_(0, order, scores).view_as(values)
