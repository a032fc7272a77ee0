"""Notice a classifier that was trained with class weights, which a fit without them would undo.

Weights multiply each class's odds by a constant. Such a module tells the classes apart, but
predicts some of them far more often than they occur.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_bdl.network.likelihoods import Bernoulli, Classifier, Likelihood
from torch_bdl.network.task import Task

# The test runs the module on at most this many rows, or on this many batches of a dataset.
TESTED_ROWS, TESTED_BATCHES = 4000, 8
# A first look at this many rows saves the time of the test, unless it finds this standard score.
FIRST_ROWS, FIRST_Z_SCORE = 256, 1.0
# A class is favoured if its predicted share exceeds its real share by this factor, and by this many
# standard errors.
MIN_FACTOR, MIN_Z_SCORE = 1.25, 3.5
# Once its odds are corrected, a module that is known to be trained must remove this share of the
# labels' entropy. Any other must remove the second share, which a lucky initialisation seldom does.
MIN_EXPLAINED, MIN_EXPLAINED_IF_UNSURE = 0.03, 0.1
ITERATIONS = 100
# The warning lists the weights of at most this many classes.
MAX_LISTED = 10


@torch.no_grad()
def lost_class_weights(tasks: list[Task], likelihood: Likelihood, trained: bool) -> Iterator[str]:
    """Yield a warning if the module's own weights favour a class on the rows of any task."""
    if not isinstance(likelihood, Classifier) or likelihood.class_weights is not None:
        return
    least = MIN_EXPLAINED if trained else MIN_EXPLAINED_IF_UNSURE
    for task in tasks:
        if task.row_weights is not None:
            return
        rows = min(TESTED_ROWS, TESTED_BATCHES * (task.rows.batch_size or TESTED_ROWS))
        if min(rows, len(task.rows)) > FIRST_ROWS:
            first = _predictions_and_labels(task.in_memory(FIRST_ROWS), likelihood)
            if not _favoured(*first, FIRST_Z_SCORE).any():
                continue
        logs, shares = _predictions_and_labels(task.in_memory(rows), likelihood)
        favoured = _favoured(logs, shares, MIN_Z_SCORE) & shares.any(0)
        if not favoured.any():
            continue
        explained = _explained(logs, shares)
        favoured &= explained > least
        if not trained:  # A lucky initialisation has logits that are much too small.
            favoured &= explained > _explained(2 * logs, shares)
        if favoured.any():
            log_weights = _implied_log_weights(logs, shares)
            yield _warning(logs.exp().sum(0), shares.sum(0), favoured, log_weights)
            return


def _favoured(logs: Tensor, shares: Tensor, z_score: float) -> Tensor:
    """Return which classes are predicted clearly too often, in the shape (labels, classes)."""
    predicted, real = logs.exp().sum(0), shares.sum(0)
    own_variance = (logs.exp() * -logs.expm1()).sum(0)
    variance = own_variance.maximum(real * (1 - real / real.sum(-1, keepdim=True)))
    return (predicted > MIN_FACTOR * real) & (predicted - real > z_score * variance.sqrt())


def _predictions_and_labels(task: Task, likelihood: Classifier) -> tuple[Tensor, Tensor]:
    """Return log probabilities and labels, both of shape (entries, labels in a row, classes).

    The log probabilities are −∞ where there is no label.
    """
    own = {name: weight.unsqueeze(0) for name, weight in task.weights.items()}
    logs = likelihood.log_probabilities(task.table(own, likelihood.allows_padding))[0]
    shares = likelihood.class_shares(task.targets, logs.shape[-1]).to(logs)
    if not (isinstance(likelihood, Bernoulli) and logs.dim() == 3):
        logs, shares = (each.reshape(-1, 1, each.shape[-1]) for each in (logs, shares))
    return logs.masked_fill(shares.sum(-1, keepdim=True) == 0, -torch.inf), shares


def _implied_log_weights(logs: Tensor, shares: Tensor) -> Tensor:
    """Return the shift of the logits whose removal makes the predicted shares the real ones."""
    real = shares.sum(0).clamp(min=0.5)
    log_weights = torch.zeros_like(real)
    for _ in range(ITERATIONS):
        predicted = (logs - log_weights).softmax(-1).nansum(0)
        change = (predicted.clamp(min=1e-6) / real).log()
        log_weights = log_weights + change
        if (change.amax(-1) - change.amin(-1)).max() < 1e-3:
            break
    return log_weights - log_weights.amin(-1, keepdim=True)


def _explained(logs: Tensor, shares: Tensor) -> Tensor:
    """Return the share of each label's entropy (labels, 1) that the corrected logits remove."""
    logs = (logs - _implied_log_weights(logs, shares)).log_softmax(-1)
    real = shares.sum(0)
    entropy = -real.xlogy(real / real.sum(-1, keepdim=True)).sum(-1, keepdim=True)
    loss = -(shares * logs).where(shares > 0, 0.0).sum(0).sum(-1, keepdim=True)
    return 1 - loss / entropy


def _warning(predicted: Tensor, real: Tensor, favoured: Tensor, log_weights: Tensor) -> str:
    label, index = divmod(int((predicted / real).where(favoured, 0.0).argmax()), real.shape[1])
    total = real[label].sum()
    name = f"class {index}" + (f" of label {label}" if len(real) > 1 else "")
    remedy = "Pass the weights that it was trained with as class_weights="
    if log_weights.numel() <= MAX_LISTED:
        rows = [[float(f"{weight:.2g}") for weight in row] for row in log_weights.exp().tolist()]
        remedy += f". Its predictions suggest about {rows if len(rows) > 1 else rows[0]}"
    return (
        f"The module gives {name} a mean probability of {predicted[label, index] / total:.1%}, but "
        f"{real[label, index] / total:.1%} of the labels have it. If it was trained with class "
        "weights or on resampled rows, this fit undoes that, and predicts the class less often. "
        f"{remedy}. If that is what you want, pass equal weights."
    )
