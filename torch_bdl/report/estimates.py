"""ESS, R-hat and Monte Carlo errors from a ledger, with particles as chains."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.report.ledger import Ledger

# The chance that noise alone trips a check that is made on many features at once.
FALSE_ALARM = 0.002


class Estimates(NamedTuple):
    """Each has shape (features,)."""

    mean: Tensor
    sd: Tensor
    time: Tensor  # draws that are worth one independent draw
    least_time: Tensor  # what that is at least, allowing for the noise in its estimate
    r_hat: Tensor  # NaN with fewer than four draws a particle
    drift: Tensor  # late mean less early mean where that is beyond noise, else 0


def estimate(ledger: Ledger) -> Estimates:
    whole = ledger.whole()
    chains, features = whole.mean.shape
    length = whole.count
    between = whole.mean.var(0)
    variance = (whole.squares.sum(0) + length * (chains - 1) * between) / (chains * length - 1)
    mean, ones = whole.mean.mean(0), torch.ones_like(variance)
    if length == 1:
        return Estimates(mean, variance.sqrt(), ones, ones, ones * math.nan, ones * 0)

    # The scatter of the chains' means sees correlation at every lag, but is noisy with few chains.
    # The first lag is precise, and gives the time of a chain with no longer memory.
    by_scatter = (length * between / variance).nan_to_num(1.0)
    correlation = (1 - ledger.jumps / (chains * (length - 1)) / (2 * variance)).nan_to_num(0.0)
    sigmas = NormalDist().inv_cdf(1 - FALSE_ALARM / features)
    time = by_scatter.maximum(_time(correlation, length))
    spread = 2 / (9 * (chains - 1))  # Wilson and Hilferty's quantile of χ²
    least_time = (by_scatter / (1 - spread + sigmas * math.sqrt(spread)) ** 3).maximum(
        _time(correlation - sigmas / math.sqrt(chains * (length - 1)), length)
    )

    early, late = ledger.halves()
    r_hat = ones * math.nan
    if min(early.count, late.count) >= 2:
        within = (early.squares + late.squares).mean(0) / (length - 2)
        half = 2 / (1 / early.count + 1 / late.count)
        ratio = torch.cat([early.mean, late.mean]).var(0) / within
        r_hat = ((half - 1) / half + ratio).sqrt().where(variance > 0, 1.0)

    change = late.mean - early.mean
    student = sigmas * (1 + (sigmas**2 + 1) / (2 * (chains - 1)))  # errs on the side of silence
    beyond_noise = change.mean(0).abs() > student * change.std(0) / math.sqrt(chains)
    return Estimates(mean, variance.sqrt(), time, least_time, r_hat, change.mean(0) * beyond_noise)


def _time(correlation: Tensor, length: int) -> Tensor:
    """Return 1 + 2 Σ (1 − k / length) ρᵏ, for a correlation of ρᵏ at lag k."""
    rho = correlation.clamp(-0.5, 1 - 1e-6)
    return (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**length) / (length * (1 - rho) ** 2)
