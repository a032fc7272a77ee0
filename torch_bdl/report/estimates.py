"""ESS, R-hat and Monte Carlo errors from running sums, with particles as chains."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.report.ledger import Block, Ledger

# The probability of a false alarm that a check may have, over all features together.
FALSE_ALARM = 0.002


class Estimates(NamedTuple):
    """Diagnostics for each feature of a `Ledger`. Each field has shape (features,)."""

    mean: Tensor
    sd: Tensor
    time: Tensor  # the integrated autocorrelation time: draws / ESS
    least_time: Tensor  # a lower confidence bound on that time
    r_hat: Tensor  # NaN with fewer than four draws a particle
    drift: Tensor  # the second half's mean minus the first half's if significant, else 0


def estimate(ledger: Ledger, groups: int | None = None) -> Estimates:
    """If the particles are in independent `groups`, those are the chains."""

    def by_chain(block: Block) -> Block:
        return block if groups is None else block.grouped(groups)

    whole = by_chain(ledger.whole())
    chains, features = whole.mean.shape
    length = whole.count
    between = whole.mean.var(0)
    variance = (whole.squares.sum(0) + length * (chains - 1) * between) / (chains * length - 1)
    mean, ones = whole.mean.mean(0), torch.ones_like(variance)
    if length == 1:
        return Estimates(mean, variance.sqrt(), ones, ones, ones * math.nan, ones * 0)

    # Take the larger of two estimates of the autocorrelation time. The variance of the chain means
    # includes every lag, but is noisy with few chains. The lag-1 autocorrelation is precise, but
    # assumes an AR(1) chain.
    by_scatter = (length * between / variance).nan_to_num(1.0)
    correlation = (1 - ledger.jumps / (chains * (length - 1)) / (2 * variance)).nan_to_num(0.0)
    if groups is not None:  # A group's draws have no order.
        correlation = torch.zeros_like(correlation)
    sigmas = NormalDist().inv_cdf(1 - FALSE_ALARM / features)
    time = by_scatter.maximum(_ar1_time(correlation, length))
    spread = 2 / (9 * (chains - 1))  # Wilson and Hilferty's quantile of χ²
    least_time = (by_scatter / (1 - spread + sigmas * math.sqrt(spread)) ** 3).maximum(
        _ar1_time(correlation - sigmas / math.sqrt(chains * (length - 1)), length)
    )

    r_hat = ones * math.nan
    if ledger.length == 1:
        return Estimates(mean, variance.sqrt(), time, least_time, r_hat, ones * 0)
    early, late = map(by_chain, ledger.halves())
    if min(early.count, late.count) >= 2:
        within = (early.squares + late.squares).mean(0) / (length - 2)
        half = 2 / (1 / early.count + 1 / late.count)
        ratio = torch.cat([early.mean, late.mean]).var(0) / within
        r_hat = ((half - 1) / half + ratio).sqrt().where(variance > 0, 1.0)

    change = late.mean - early.mean
    # An approximate Student-t quantile, on the high side so as to avoid false alarms.
    student = sigmas * (1 + (sigmas**2 + 1) / (2 * (chains - 1)))
    beyond_noise = change.mean(0).abs() > student * change.std(0) / math.sqrt(chains)
    return Estimates(mean, variance.sqrt(), time, least_time, r_hat, change.mean(0) * beyond_noise)


def _ar1_time(correlation: Tensor, length: int) -> Tensor:
    """Return 1 + 2 Σ (1 − k / length) ρᵏ, for a correlation of ρᵏ at lag k."""
    rho = correlation.clamp(-0.5, 1 - 1e-6)
    return (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**length) / (length * (1 - rho) ** 2)
