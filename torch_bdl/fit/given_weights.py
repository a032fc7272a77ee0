"""Check the class weights, row weights and missing targets that a fit is given, and apply them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_bdl.fit.rows import Split
from torch_bdl.network.data import Rows, StreamRows
from torch_bdl.network.inputs import as_tensor
from torch_bdl.network.likelihoods import Bernoulli, Classifier, Likelihood
from torch_bdl.network.loaders import dataset_rows, is_dataset
from torch_bdl.network.task import Task


@dataclass(frozen=True)
class GivenWeights:
    """The keywords of `fit_network` that say how much each target counts."""

    class_weights: Any = None
    row_weights: Any = None
    validation_weights: Any = None
    missing_targets: bool = False

    def check(self, likelihood: Likelihood, validation: Any) -> None:
        if not isinstance(self.missing_targets, bool):
            raise TypeError(f"missing_targets is {self.missing_targets!r}. Give True or False.")
        if self.validation_weights is not None and validation is None:
            raise ValueError("validation_weights needs validation=. Pass both, or neither.")
        if self.class_weights is not None and not likelihood.classifies:
            raise ValueError(
                'class_weights needs likelihood="categorical" or "bernoulli". For any other, give '
                "each row its weight with row_weights=."
            )


def counted_rows(rows: Rows, data: Any, given: Any, name: str) -> tuple[Rows, Tensor | None]:
    """Return the rows whose weight is not 0, and their weights unless all are equal.

    `rows` are those of the user's `data`, and `name` is the weights' keyword.
    """
    if given is None:
        return rows, None
    if isinstance(rows, StreamRows):
        raise ValueError(
            f"{name} cannot be matched to data that can only be iterated, such as an "
            "IterableDataset. Pass (x, y), or a dataset that is read by index."
        )
    weights = _as_weights(given, name)
    indices, total = dataset_rows(data) if is_dataset(data) else (slice(None), len(rows))
    if weights.shape not in ((total,), (total, 1)):
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}, but there are {total:,} rows. Give one "
            "weight for each, in the order of the dataset."
        )
    weights = weights.flatten()[indices]
    if not weights.all():
        counted = weights.nonzero()[:, 0]
        rows, weights = rows.take(counted), weights[counted]
    return rows, None if (weights == weights[:1]).all() else weights / weights.mean()


def with_class_weights(likelihood: Likelihood, given: Any, task: Task) -> Likelihood:
    """Return the classifier with the given weights, which may be a dict or "balanced"."""
    if given is None:
        return likelihood
    assert isinstance(likelihood, Classifier)
    shape = likelihood.log_probabilities(task.outputs.unsqueeze(0)).shape[2:]
    if isinstance(given, str):
        if given != "balanced":
            raise ValueError(f'class_weights is {given!r}. Give numbers, or "balanced".')
        return replace(likelihood, class_weights=_balanced(likelihood, task, shape).tolist())
    if isinstance(given, Mapping):
        if not set(given) <= set(range(shape[-1])):
            raise ValueError(
                f"class_weights has the keys {list(given)}. Use classes from 0 to {shape[-1] - 1}."
            )
        given = [given.get(label, 1.0) for label in range(shape[-1])]
    weights = _as_weights(given, "class_weights")
    _check_shape(weights, shape, isinstance(likelihood, Bernoulli))
    return replace(likelihood, class_weights=weights.tolist())


def normalised(parts: Split, likelihood: Likelihood) -> tuple[Split, Likelihood]:
    """Scale the weights so that the training rows count as their effective sample size."""
    for task, name in ((parts.whole, "data"), (parts.held_out, "held-out rows")):
        if task.row_weights is None and not likelihood.is_weighted:
            continue
        weighted = task.weighted(likelihood, task.targets)
        if weighted is not None and not weighted.weights.any():
            raise ValueError(
                f"Every target of the {name} is missing or has a weight of 0. Give more targets."
            )
    whole, class_weights = parts.whole, getattr(likelihood, "class_weights", None)
    if whole.row_weights is None and class_weights is None:
        return parts, likelihood
    weighted = whole.weighted(likelihood, whole.targets)
    assert weighted is not None
    factor = weighted.information
    if whole.row_weights is None:
        scaled = factor * torch.tensor(class_weights, dtype=torch.float64, device="cpu")
        return parts, likelihood.changed(class_weights=scaled.tolist())

    def scaled_task(task: Task) -> Task:
        assert task.row_weights is not None
        return replace(task, row_weights=factor * task.row_weights)

    return Split(scaled_task(whole), scaled_task(parts.kept), parts.held_out), likelihood


def notes_of_weights(parts: Split, likelihood: Likelihood) -> Iterator[str]:
    whole = parts.whole
    if getattr(likelihood, "class_weights", None) is not None:
        yield (
            "The fit, the calibration and the scores use the class weights. The probabilities are "
            "therefore those of data in which each class is as common as its weight makes it."
        )
    if whole.row_weights is not None:
        scored = "weighted too"
        if parts.held_out.row_weights is None:
            scored = "all alike: to weight them, pass validation_weights="
        worth = whole.row_weights.sum().square() / whole.row_weights.square().sum()
        yield (
            f"The weighted rows count as {worth:,.0f} equal ones. In the calibration and the "
            f"scores, the held-out rows are {scored}."
        )
    if likelihood.missing:
        yield "Targets that are NaN were left out of the fit, the calibration and the scores."


def _as_weights(given: Any, name: str) -> Tensor:
    weights = as_tensor(given, name, torch.device("cpu")).detach().double()
    if not (weights.isfinite().all() and (weights >= 0).all() and weights.any()):
        raise ValueError(f"{name} must be finite and not negative, and not all 0. Correct them.")
    return weights


def _check_shape(weights: Tensor, shape: torch.Size, is_bernoulli: bool) -> None:
    """`shape` is that of one row's class probabilities, with the classes last."""
    found = f"class_weights has shape {tuple(weights.shape)}"
    if not is_bernoulli:
        if weights.shape != shape[-1:]:
            raise ValueError(f"{found}, but there are {shape[-1]} classes. Give one for each.")
        return
    trailing = shape[-weights.dim() :] if 0 < weights.dim() <= len(shape) else ()
    fits = bool(trailing) and weights.shape[-1] == 2
    fits = fits and all(own in (1, size) for own, size in zip(weights.shape, trailing, strict=True))
    # With two labels, two numbers could also be BCEWithLogitsLoss's pos_weight.
    if not fits or (weights.dim() == 1 and shape == (2, 2)):
        raise ValueError(
            f'{found}. For "bernoulli", give the weights of the classes 0 and 1, such as '
            f"[1, pos_weight], in the shape {tuple(shape)}."
        )


def _balanced(likelihood: Classifier, task: Task, shape: torch.Size) -> Tensor:
    """Return the weights that give all classes the same total. Each Bernoulli label has its own."""
    shares = likelihood.class_shares(task.targets, shape[-1])
    if task.row_weights is not None:
        shares = shares * task.row_weights.view(-1, *[1] * (shares.dim() - 1))
    has_labels = isinstance(likelihood, Bernoulli) and len(shape) == 2
    counts = (shares if has_labels else shares.flatten(0, -2)).sum(0).double()
    means = counts.mean(-1, keepdim=True)
    return (means / counts).where(counts > 0, 1.0)
