"""The rows that a fit trains on and those that judge it."""

from typing import Any, NamedTuple

import torch
from torch import nn

from torch_bdl.fit.calibration import Units
from torch_bdl.network.data import Rows, as_rows, is_dataset
from torch_bdl.network.task import Task

HELD_SHARE, MOST_HELD = 0.2, 2000
# Holding out more than this share costs more than a calibration that is carried over.
REFIT_SHARE = 0.05
FEWEST_ROWS = 5
# Targets whose mean and sd are this near 0 and 1 are left alone.
NEAR = 0.5


class Split(NamedTuple):
    whole: Task
    kept: Task
    held_out: Task

    @property
    def refits(self) -> bool:
        """Whether the final draws train on the held-out rows too."""
        return len(self.kept.rows) < (1 - REFIT_SHARE) * len(self.whole.rows)


def rows_from(data: Any, name: str, module: nn.Module) -> Rows:
    if is_dataset(data):
        return as_rows(module, data)
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(
            f"{name} is a {type(data).__name__}. Give a pair (x, y), a Dataset or a DataLoader."
        )
    return as_rows(module, *data)


def split(whole: Task, validation: Task | None) -> Split:
    if validation is not None:
        return Split(whole, whole, validation)
    rows = len(whole.rows)
    if rows < FEWEST_ROWS:
        raise ValueError(
            f"The data have {rows} rows, too few to hold any out. Pass validation=, or sample a "
            "BayesianNetwork under MCMC."
        )
    held, kept = _shuffled(rows).tensor_split([min(MOST_HELD, round(HELD_SHARE * rows))])
    return Split(whole, whole.take(kept), whole.take(held))


def units_of(task: Task) -> Units | None:
    """Return the centre and scale of a regression's targets, unless they are standard already."""
    columns = task.targets.flatten(0, -2) if task.targets.dim() > 1 else task.targets
    centre, scale = columns.mean(0), columns.std(0, correction=0)
    scale = scale.where(scale > 0, 1.0)
    if (centre.abs() < NEAR).all() and (scale.log().abs() < NEAR).all():
        return None
    return Units(centre, scale)


def _shuffled(rows: int) -> torch.Tensor:
    """The same order in every run, so that a resumed fit holds out the same rows."""
    return torch.randperm(rows, generator=torch.Generator().manual_seed(0), device="cpu")
