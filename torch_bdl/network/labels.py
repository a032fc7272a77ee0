"""Distributions of labels, whose `log_prob` accepts every form of label that a fit accepts."""

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

# The label of an entry that is not to be scored, such as a padded token. It is torch's default.
IGNORED_LABEL = -100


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
    """`log_prob` also takes booleans, integers, and soft labels between 0 and 1."""

    def log_prob(self, value: Tensor) -> Tensor:
        value = value.to(self.logits.dtype)
        if self._validate_args:
            # Only the shape and the values outside [0, 1] are left to check.
            self._validate_sample(value.masked_fill((value >= 0) & (value <= 1), 0))
        logits, value = torch.broadcast_tensors(self.logits, value)
        return -binary_cross_entropy_with_logits(logits, value, reduction="none")


def label_log_likelihoods(log_probabilities: Tensor, y: Tensor) -> Tensor:
    """Score integer labels (...), or class probabilities (..., classes), against (..., classes)."""
    if y.is_floating_point():
        return (y * log_probabilities.masked_fill(y == 0, 0)).sum(-1)
    picked = log_probabilities.gather(-1, y.clamp(min=0).unsqueeze(-1)).squeeze(-1)
    return picked.masked_fill(y == IGNORED_LABEL, 0)
