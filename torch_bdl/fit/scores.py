"""Calibrate and score draws that were chosen after a fit, or that no fit made."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_bdl.fit.calibration import CANDIDATES, sharpness_scores
from torch_bdl.fit.rows import rows_from
from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.forward import MODULE_LOCK, free_weights
from torch_bdl.network.likelihoods import Likelihood, Units
from torch_bdl.network.predict import Prediction
from torch_bdl.network.task import Task
from torch_bdl.run.caller import users_stack_level


class Simulated(NamedTuple):
    """Targets that were drawn from a posterior's own predictions."""

    y: Tensor  # (copies, rows, ...)
    weight: float  # of one copy of a row, where a real row has 1


def scored_task(
    module: nn.Module, likelihood: Likelihood, data: Any, name: str, layout: BatchLayout
) -> Task:
    """Read labelled rows once, and pair them with the module. `name` is the argument's name."""
    with MODULE_LOCK:
        rows = rows_from(data, name, module, layout)
        task = Task.checked(module, free_weights(module), rows, likelihood).in_memory(len(rows))
        _ = task.cost  # Measuring it adds hooks to every module in the process.
    if len(task.rows) < len(rows):
        warnings.warn(
            f"Only {len(task.rows):,} of the {len(rows):,} rows of {name} fit in memory, and the "
            "scores are of those. To score them all, evaluate one part at a time.",
            stacklevel=users_stack_level(),
        )
    return task


def row_scores(prediction: Prediction, predictive: Distribution, y: Tensor) -> Tensor:
    """Return the log likelihood of each of the prediction's rows."""
    return prediction.task.scores(prediction.likelihood, predictive, y)


@torch.no_grad()
def figures_of(
    prediction: Prediction, sharpness: float, units: Units | None, y: Tensor
) -> dict[str, float]:
    """Return the scores that a report holds. y is in the user's units."""
    predictive = prediction.likelihood.calibrated(prediction, sharpness, units)
    figures = {"rows": float(len(y)), "nll": -float(row_scores(prediction, predictive, y).mean())}
    return figures | prediction.task.figures(prediction.likelihood, predictive, y)


@torch.no_grad()
def sharpness_for(
    prediction: Prediction, prior_sd: float, simulated: Simulated | None = None, seen: bool = False
) -> float:
    """Return exp(posterior mean of log sharpness), or 1 if the likelihood has no calibration.

    Args:
        prior_sd: The prior sd of log sharpness.
        simulated: More targets for the prediction's rows.
        seen: Whether the draws have trained on the real targets, which are then left out.
    """
    likelihood, y = prediction.likelihood, prediction.task.targets
    if likelihood.sharpness_prior_sd(warm=False) is None:
        return 1.0
    logs = y.new_tensor(CANDIDATES, dtype=torch.float32).log()
    total = -(logs / prior_sd).square() / 2
    if not seen:
        total += torch.stack(sharpness_scores(prediction, y))
    if simulated is not None:
        scores = likelihood.sharpness_scores(prediction, simulated.y, CANDIDATES)
        total += simulated.weight * torch.stack(scores)
    return math.exp(total.nan_to_num(-math.inf).softmax(0) @ logs)
