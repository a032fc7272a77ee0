"""How quickly particles forget where they were, by the slowest of x and |x − mean|."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble

# Hand-outs are spaced until a particle's correlation with its last draw is below this, so that
# the ESS is at least two thirds of the draws.
CORRELATION = 0.15
# The features that are followed, of the many.
SLOWEST = 4


def features(offsets: Tensor, potentials: Tensor) -> Tensor:
    """Join offsets (..., dim) from the mean, their sizes and V (...) into (..., 2 dim + 1)."""
    return torch.cat([offsets, offsets.abs(), potentials.unsqueeze(-1)], -1)


def sweeps_to_forget(history: Sequence[Ensemble], origins: Tensor | float = 0.0) -> float:
    """Return the lag at which a chain as slow as the slowest feature has `CORRELATION`.

    Args:
        origins: (particles, dim), for particles that are not meant to leave their basins.
    """
    offsets = torch.stack([past.positions - origins for past in history], 1)
    offsets = offsets - offsets.flatten(0, 1).median(0).values
    values = _scores(torch.cat([offsets, offsets.abs()], 2))

    def correlations(values: Tensor, lag: int) -> Tensor:
        return 1 - (values[:, lag:] - values[:, :-lag]).square().mean((0, 1)) / 2

    # Picked on the first lag, which is precise: the worst of many at a long lag is mostly noise.
    slowest = correlations(values, 1).topk(min(SLOWEST, values.shape[2])).indices
    lags = torch.stack([correlations(values[..., slowest], k) for k in range(1, len(history) - 1)])
    lags = lags.double().clamp(max=0.999)
    lags = lags * (lags > 2 / math.sqrt(len(values) * len(history))).cumprod(0)
    # What is left at the last lag fades at the rate that it has had on average.
    fading = lags[-1] ** (1 / len(lags))
    time = float((1 + 2 * (lags.sum(0) + lags[-1] * fading / (1 - fading))).max())
    return max(1.0, math.log(CORRELATION) / math.log(max((time - 1) / (time + 1), 1e-9)))


def _scores(values: Tensor) -> Tensor:
    """Return normal scores of (particles, sweeps, features), or a few outliers would decide."""
    order = values.flatten(0, 1).argsort(dim=0, stable=True)
    levels = (torch.arange(len(order), device=order.device).to(values.dtype) + 0.5) / len(order)
    scores = torch.special.ndtri(levels).unsqueeze(1).expand_as(order)
    return torch.empty_like(scores).scatter_(0, order, scores).view_as(values)
