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
    tail_time: Tensor  # the longer of the times for being in each tail; 1 for V and the modes
    least_tail_time: Tensor  # a lower confidence bound on that


def estimate(ledger: Ledger, groups: int | None = None) -> Estimates:
    """If the particles are in independent `groups`, those are the chains."""
    whole = ledger.whole()
    chains, features = _by_chain(whole, groups), whole.mean.shape[1]
    variance, sigmas = _variance(chains), NormalDist().inv_cdf(1 - FALSE_ALARM / features)
    time, least_time = _times(whole, ledger.jumps, groups, sigmas)

    tail_times = torch.ones_like(variance).repeat(2, 1)
    if (tails := ledger.tails) is not None:
        both = torch.stack(_times(tails.whole(), tails.jumps, groups, sigmas))
        tail_times[:, : tails.bounds.shape[1]] = both.view(2, 2, -1).amax(1)

    r_hat, drift = torch.full_like(variance, math.nan), torch.zeros_like(variance)
    if ledger.length > 1:
        early, late = (_by_chain(half, groups) for half in ledger.halves())
        drift = _drift(early, late, sigmas)
        if min(early.count, late.count) >= 2:
            r_hat = _r_hat(early, late).where(variance > 0, 1.0)
    mean = chains.mean.mean(0)
    return Estimates(mean, variance.sqrt(), time, least_time, r_hat, drift, *tail_times)


def _by_chain(block: Block, groups: int | None) -> Block:
    return block if groups is None else block.grouped(groups)


def _variance(chains: Block) -> Tensor:
    count, length = len(chains.mean), chains.count
    between = length * (count - 1) * chains.mean.var(0)
    return (chains.squares.sum(0) + between) / (count * length - 1)


def _times(
    particles: Block, jumps: Tensor, groups: int | None, sigmas: float
) -> tuple[Tensor, Tensor]:
    """Return the autocorrelation time, and a bound that is `sigmas` standard errors lower.

    It is the larger of two estimates. The variance of the chain means includes every lag, but is
    noisy with few chains. The lag-1 autocorrelation is precise, but assumes an AR(1) chain.
    """
    whole = _by_chain(particles, groups)
    chains, length, variance = len(whole.mean), whole.count, _variance(whole)
    if length == 1:
        return torch.ones_like(variance), torch.ones_like(variance)
    by_scatter = (length * whole.mean.var(0) / variance).nan_to_num(1.0)
    correlation = (1 - jumps / (chains * (length - 1)) / (2 * variance)).nan_to_num(0.0)
    if groups is not None:  # A group's draws have no order.
        correlation = torch.zeros_like(correlation)
    spread = 2 / (9 * (chains - 1))  # Wilson and Hilferty's quantile of χ²
    least_time = (by_scatter / (1 - spread + sigmas * math.sqrt(spread)) ** 3).maximum(
        _ar1_time(correlation - sigmas / math.sqrt(chains * (length - 1)), length)
    )
    return by_scatter.maximum(_ar1_time(correlation, length)), least_time


def _r_hat(early: Block, late: Block) -> Tensor:
    within = (early.squares + late.squares).mean(0) / (early.count + late.count - 2)
    half = 2 / (1 / early.count + 1 / late.count)
    return ((half - 1) / half + torch.cat([early.mean, late.mean]).var(0) / within).sqrt()


def _drift(early: Block, late: Block, sigmas: float) -> Tensor:
    change, chains = late.mean - early.mean, len(early.mean)
    # An approximate Student-t quantile, on the high side so as to avoid false alarms.
    student = sigmas * (1 + (sigmas**2 + 1) / (2 * (chains - 1)))
    return change.mean(0) * (change.mean(0).abs() > student * change.std(0) / math.sqrt(chains))


def _ar1_time(correlation: Tensor, length: int) -> Tensor:
    """Return 1 + 2 Σ (1 − k / length) ρᵏ, for a correlation of ρᵏ at lag k."""
    rho = correlation.clamp(-0.5, 1 - 1e-6)
    return (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**length) / (length * (1 - rho) ** 2)
