"""Calibrate predictions with one number, the sharpness. Above 1 it makes them more confident."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bdl.network.likelihoods import Units
from torch_bdl.network.predict import Prediction

CANDIDATES = [2 ** (step / 16) for step in range(-32, 37)]


class Uncertainty(NamedTuple):
    """The predictive uncertainty of each row, as returned by `Posterior.uncertainty`.

    The values are entropies in nats for a classifier, and otherwise variances. They are summed over
    a row's outputs.

    Attributes:
        total: The sum of the other two, of shape `(rows,)`.
        aleatoric: The part that would remain if the weights were known, of shape `(rows,)`.
        epistemic: The part that more data like this row would remove, of shape `(rows,)`.
    """

    total: Tensor
    aleatoric: Tensor
    epistemic: Tensor


def choose_sharpness(prediction: Prediction, warm: bool = False) -> float:
    """Return exp(posterior mean of log sharpness), given the targets of the prediction's rows.

    Args:
        warm: Whether the draws are from full batches at temperature 1.
    """
    likelihood, y = prediction.likelihood, prediction.task.targets
    prior_sd = likelihood.sharpness_prior_sd(warm)
    if prior_sd is None:
        return 1.0
    scores = sharpness_scores(prediction, y)
    candidates = y.new_tensor(CANDIDATES, dtype=scores[0].dtype).log()
    weights = (torch.stack(scores) - (candidates / prior_sd).square() / 2).softmax(0)
    return math.exp(weights @ candidates)


def sharpness_scores(prediction: Prediction, y: Tensor) -> list[Tensor]:
    """Return the weighted log likelihood of the rows' targets at each of the `CANDIDATES`."""
    likelihood = prediction.likelihood
    if (weighted := prediction.task.weighted(likelihood, y)) is None:
        return likelihood.sharpness_scores(prediction, y, CANDIDATES)
    weights = weighted.information * weighted.weights
    return likelihood.sharpness_scores(prediction, weighted.y, CANDIDATES, weights)


def uncertainty(prediction: Prediction, sharpness: float, units: Units | None) -> Uncertainty:
    """Split the calibrated total in the same ratio as the uncalibrated draws. Sum over outputs."""
    total, share = prediction.likelihood.uncertainty(prediction, sharpness, units)
    share = share.nan_to_num(1.0).clamp(0, 1)
    parts = (total, total * share, total * (1 - share))
    return Uncertainty(*(part.reshape(len(part), -1).sum(1) for part in parts))
