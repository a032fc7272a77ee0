"""One number that makes a predictive distribution as sure as it is right."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_bdl.fit.units import Units
from torch_bdl.network.likelihoods import Classifier, Regression
from torch_bdl.network.mixture import Mixture, marginals
from torch_bdl.network.predict import Prediction, normals

# The prior sd of log sharpness, which keeps a few held-out rows from saying much. A classifier's
# draws are often unsure by a factor of 2, and a regression's are seldom off by a tenth.
CLASSIFIER_DOUBT, REGRESSION_DOUBT = 0.5, 0.06
CANDIDATES = [2 ** (step / 16) for step in range(-32, 37)]


class Uncertainty(NamedTuple):
    """Each has shape (rows,). Entropies in nats for a classifier, and otherwise variances."""

    total: Tensor
    aleatoric: Tensor  # what would be left if the weights were known
    epistemic: Tensor  # the rest, which more data like this row would remove


def calibrated(
    prediction: Prediction, sharpness: float, units: Units | None = None
) -> Distribution:
    """Raise class probabilities to the power `sharpness`, or divide a regression's spread by it."""
    likelihood = prediction.likelihood
    if isinstance(likelihood, Classifier):
        return likelihood.from_log_probabilities(sharpness * prediction.mixed_log_probabilities())
    mixture = prediction.mixture()
    if not isinstance(likelihood, Regression):
        return mixture
    mean = mixture.mean
    centre, scale = units or (0.0, 1.0)

    def blocks() -> Iterator[Distribution]:
        for block in mixture.blocks():
            normal = marginals(block)
            means = centre + scale * (mean + (normal.mean - mean) / sharpness)
            yield normals(means, normal.stddev * (scale / sharpness))

    return Mixture(blocks, prediction.draws)


def choose_sharpness(prediction: Prediction) -> float:
    """Return the mean of its posterior, on a log scale, given the prediction's own targets."""
    likelihood, y = prediction.likelihood, prediction.task.targets
    if isinstance(likelihood, Classifier):
        logs, doubt = prediction.mixed_log_probabilities(), CLASSIFIER_DOUBT
        scores = [likelihood.from_log_probabilities(s * logs).log_prob(y).sum() for s in CANDIDATES]
    elif isinstance(likelihood, Regression):
        mixture, doubt = prediction.mixture(), REGRESSION_DOUBT
        mean = mixture.mean
        scores = [
            mixture.log_prob(mean + s * (y - mean)).sum() + y.numel() * math.log(s)
            for s in CANDIDATES
        ]
    else:
        return 1.0
    candidates = y.new_tensor(CANDIDATES, dtype=scores[0].dtype).log()
    weights = (torch.stack(scores) - (candidates / doubt).square() / 2).softmax(0)
    return math.exp(weights @ candidates)


def uncertainty(prediction: Prediction, sharpness: float, units: Units | None) -> Uncertainty:
    """Split the calibrated total in the proportion that the draws give. Outputs are summed."""
    if isinstance(prediction.likelihood, Classifier):
        mixed, within = None, torch.zeros((), device=prediction.task.outputs.device)
        for logs in prediction.log_probabilities():
            part = logs.logsumexp(0)
            mixed = part if mixed is None else torch.logaddexp(mixed, part)
            within = within + _entropy(logs).sum(0)
        assert mixed is not None
        raw, total = (_entropy((s * mixed).log_softmax(-1)) for s in (1.0, sharpness))
    else:
        mixture = prediction.mixture()
        try:
            raw, within = mixture.variance, sum(b.variance.sum(0) for b in mixture.blocks())  # type: ignore[assignment]
        except NotImplementedError as error:
            raise TypeError(
                "uncertainty() needs a likelihood with a mean and a variance. Use predict()."
            ) from error
        total = raw * ((1.0 if units is None else units.scale) / sharpness) ** 2
    share = (within / prediction.draws / raw).nan_to_num(1.0).clamp(0, 1)
    parts: Any = (total, total * share, total * (1 - share))
    return Uncertainty(*(part.reshape(len(part), -1).sum(1) for part in parts))


def _entropy(logs: Tensor) -> Tensor:
    return torch.special.entr(logs.exp()).sum(-1)
