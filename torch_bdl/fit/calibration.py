"""Calibrate predictions with one number, the sharpness. Above 1 it makes them more confident."""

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

# The prior sd of log sharpness. The prior limits the effect of a small held-out set. A classifier
# is often underconfident by a factor of 2, but a regression is seldom off by 10%.
CLASSIFIER_PRIOR_SD, REGRESSION_PRIOR_SD = 0.5, 0.06
# That prior sd for a classifier sampled at temperature 1, which needs less correction.
WARM_PRIOR_SD = 0.15
CANDIDATES = [2 ** (step / 16) for step in range(-32, 37)]
# For Sinkhorn's iteration, which matches a classifier's draws to its calibrated probabilities.
SINKHORN_ITERATIONS, TOLERANCE = 40, 1e-6
# Log probabilities are clamped here, so that a product of two does not underflow in float64.
MIN_LOG_PROBABILITY = -150.0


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


def calibrated(
    prediction: Prediction, sharpness: float, units: Units | None = None
) -> Distribution:
    """Raise class probabilities to the power `sharpness`, or divide a regression's spread by it."""
    likelihood = prediction.likelihood
    if isinstance(likelihood, Classifier):
        return likelihood.from_log_probabilities(sharpness * prediction.mixed_log_probabilities)
    mixture = prediction.mixture()
    if not isinstance(likelihood, Regression):
        return mixture
    mean = mixture.mean

    def blocks() -> Iterator[Distribution]:
        for normal in map(marginals, mixture.blocks()):
            yield normals(*calibrated_moments(normal.mean, normal.stddev, mean, sharpness, units))

    return Mixture(blocks, prediction.draws)


def calibrated_moments(
    means: Tensor, sds: Tensor, overall_mean: Tensor, sharpness: float, units: Units | None
) -> tuple[Tensor, Tensor]:
    """Return each draw's means and noise sds (draws, rows, ...), calibrated and in y's units."""
    centre, scale = units or (0.0, 1.0)
    means = overall_mean + (means - overall_mean) / sharpness
    return centre + scale * means, sds * (scale / sharpness)


def calibrated_draws(logs: Tensor, sharpness: float) -> Tensor:
    """Change log probabilities (draws, rows, ..., classes) so that their mixture is calibrated.

    All draws' logits at an input get the same shift, which is the smallest such change in KL
    divergence. A confident draw stays confident. Sinkhorn's iteration finds the shift.
    """
    if sharpness == 1:
        return logs
    clamped = logs.double().clamp(min=MIN_LOG_PROBABILITY).movedim(0, -2)
    start = clamped.exp().contiguous()  # (rows, ..., draws, classes)
    wanted = (sharpness * start.mean(-2, keepdim=True).log()).softmax(-1)
    wanted = wanted.clamp(min=math.exp(MIN_LOG_PROBABILITY))
    factors = torch.ones_like(wanted)
    for _ in range(SINKHORN_ITERATIONS):
        factors = len(logs) * wanted / ((factors @ start.mT).reciprocal() @ start)
    shifted = (clamped + factors.log()).softmax(-1)
    # Where the iteration has not converged, move the remaining excess to the classes that lack it.
    found = shifted.mean(-2, keepdim=True)
    excess = shifted * (found - wanted - TOLERANCE).clamp(min=0) / found.clamp(min=TOLERANCE)
    lack = torch.nn.functional.normalize((wanted - found).clamp(min=0), 1, -1)
    final = shifted - excess + excess.sum(-1, keepdim=True) * lack
    return final.clamp(min=torch.finfo(final.dtype).tiny).log().movedim(-2, 0).to(logs.dtype)


def choose_sharpness(prediction: Prediction, warm: bool = False) -> float:
    """Return exp(posterior mean of log sharpness), given the targets of the prediction's rows.

    Args:
        warm: Whether the draws are from full batches at temperature 1.
    """
    likelihood, y = prediction.likelihood, prediction.task.targets
    if isinstance(likelihood, Classifier):
        logs, prior_sd = (
            prediction.mixed_log_probabilities,
            WARM_PRIOR_SD if warm else CLASSIFIER_PRIOR_SD,
        )
        scores = [likelihood.from_log_probabilities(s * logs).log_prob(y).sum() for s in CANDIDATES]
    elif isinstance(likelihood, Regression):
        mixture, prior_sd = prediction.mixture(), REGRESSION_PRIOR_SD
        mean = mixture.mean
        scores = [
            mixture.log_prob(mean + s * (y - mean)).sum() + y.numel() * math.log(s)
            for s in CANDIDATES
        ]
    else:
        return 1.0
    candidates = y.new_tensor(CANDIDATES, dtype=scores[0].dtype).log()
    weights = (torch.stack(scores) - (candidates / prior_sd).square() / 2).softmax(0)
    return math.exp(weights @ candidates)


def uncertainty(prediction: Prediction, sharpness: float, units: Units | None) -> Uncertainty:
    """Split the calibrated total in the same ratio as the uncalibrated draws. Sum over outputs."""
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
    return -(logs.exp() * logs.clamp(min=MIN_LOG_PROBABILITY)).sum(-1)
