"""A categorical distribution that takes targets as `cross_entropy` does."""

import pyro.distributions as dist
from torch import Tensor

# The label of an entry that is not to be scored, such as a padded token. It is torch's default.
IGNORED_LABEL = -100


class Categorical(dist.Categorical):
    """`log_prob` also takes class probabilities, and gives 0 for the label −100."""

    def log_prob(self, value: Tensor) -> Tensor:
        if value.is_floating_point() and value.shape == self.logits.shape:
            return label_log_likelihoods(self.logits, value)
        ignored = value == IGNORED_LABEL
        return super().log_prob(value.masked_fill(ignored, 0)).masked_fill(ignored, 0)


def label_log_likelihoods(log_probabilities: Tensor, y: Tensor) -> Tensor:
    """Score integer labels (...), or class probabilities (..., classes), against (..., classes)."""
    if y.is_floating_point():
        return (y * log_probabilities.masked_fill(y == 0, 0)).sum(-1)
    picked = log_probabilities.gather(-1, y.clamp(min=0).unsqueeze(-1)).squeeze(-1)
    return picked.masked_fill(y == IGNORED_LABEL, 0)
