"""Distributions of labels, and their scores, for every form of label that a fit accepts."""

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import binary_cross_entropy_with_logits

# The label of an entry that is not to be scored, such as a padded token. It is torch's default.
IGNORED_LABEL = -100
# The number of bins of confidence in the calibration error.
BINS = 15


class Categorical(dist.Categorical):
    """`log_prob` also takes class probabilities, and gives 0 for the label −100."""

    def log_prob(self, value: Tensor) -> Tensor:
        # If all axes have the same length, integers of that shape could be several draws of labels.
        could_be_draws = not value.is_floating_point() and len(set(value.shape)) == 1
        if value.shape == self.logits.shape and not could_be_draws:
            return label_log_likelihoods(self.logits, value.to(self.logits.dtype))
        ignored = value == IGNORED_LABEL
        return super().log_prob(value.masked_fill(ignored, 0)).masked_fill(ignored, 0)


class Bernoulli(dist.Bernoulli):
    """`log_prob` also takes booleans, integers, and soft labels. It gives 0 for NaN."""

    def log_prob(self, value: Tensor) -> Tensor:
        value = value.to(self.logits.dtype)
        missing = value.isnan()
        value = value.masked_fill(missing, 0)
        if self._validate_args:
            # Only the shape and the values outside [0, 1] are left to check.
            self._validate_sample(value.masked_fill((value >= 0) & (value <= 1), 0))
        logits, value = torch.broadcast_tensors(self.logits, value)
        logs = -binary_cross_entropy_with_logits(logits, value, reduction="none")
        return logs.masked_fill(missing, 0)


def label_log_likelihoods(log_probabilities: Tensor, y: Tensor) -> Tensor:
    """Score integer labels (...), or class probabilities (..., classes), against (..., classes)."""
    if y.is_floating_point():
        return (y * log_probabilities.masked_fill(y == 0, 0)).sum(-1)
    picked = log_probabilities.gather(-1, y.clamp(min=0).unsqueeze(-1)).squeeze(-1)
    return picked.masked_fill(y == IGNORED_LABEL, 0)


def confidences(predictive: Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return each predicted class's probability, and 1 where that class is right. Both are 1-D.

    With a soft label, the second is the label's probability of that class. Padding is left out.
    """
    confidence, correct, scored = entry_confidences(predictive, y)
    return confidence[scored], correct[scored]


def entry_confidences(predictive: Distribution, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `confidences` in the shape of the labels, with a mask that is False for padding."""
    probabilities: Tensor = predictive.probs  # type: ignore[attr-defined]
    if isinstance(predictive, torch.distributions.Bernoulli):
        y = y.reshape(probabilities.shape).to(probabilities.dtype)
        probabilities, y = (torch.stack([1 - each, each], -1) for each in (probabilities, y))
    confidence, guess = probabilities.max(-1)
    if y.shape == probabilities.shape:
        scored, correct = y.sum(-1) > 0, y.gather(-1, guess.unsqueeze(-1)).squeeze(-1)
    else:
        y = y.reshape(guess.shape)
        scored, correct = y != IGNORED_LABEL, guess == y
    return confidence, correct.to(confidence.dtype), scored


def calibration_error(confidence: Tensor, correct: Tensor, weights: Tensor | None = None) -> float:
    """Return the expected calibration error, over confidence bins of equal width."""
    weights = torch.ones_like(confidence) if weights is None else weights
    bins = (confidence * BINS).long().clamp(max=BINS - 1)
    gaps = confidence.new_zeros(BINS).index_add_(0, bins, weights * (confidence - correct))
    return float(gaps.abs().sum() / weights.sum())
