"""Split the data into training rows and held-out rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_bdl.network.batches import BatchLayout
from torch_bdl.network.data import Rows
from torch_bdl.network.forward import free_weights
from torch_bdl.network.likelihoods import Likelihood
from torch_bdl.network.loaders import first_batch, is_dataset, labelled_rows
from torch_bdl.network.task import Task

# By default, hold out this fraction of the rows, but no more than this number.
HELD_SHARE, MOST_HELD = 0.2, 2000
# If more than this fraction of the rows is held out, the final run trains on them too. It reuses
# the calibration of the short trial run, which harms predictions less than losing so many rows.
REFIT_SHARE = 0.05
# With fewer rows than this, a fifth of them is less than one row.
FEWEST_ROWS = 5


class Split(NamedTuple):
    """The network paired with all the rows, the training rows (`kept`), and the held-out rows."""

    whole: Task
    kept: Task
    held_out: Task

    @property
    def refits(self) -> bool:
        """Whether the final draws train on the held-out rows too."""
        return len(self.kept.rows) < (1 - REFIT_SHARE) * len(self.whole.rows)


def layout_of(data: Any, target: int | str | None) -> BatchLayout:
    """Return which parts of the training data's batches are inputs, and which the targets."""
    if not is_dataset(data):
        if target not in (None, 1, -1):
            raise ValueError(f"target is {target!r}, but data is a pair (x, y). Leave target out.")
        return BatchLayout().learnt_from(_pair(data, "data"))
    layout = BatchLayout(target).learnt_from(first_batch(data))
    if target is not None and isinstance(target, str) != isinstance(layout.target, str):
        kind = (
            "a dict: give a key" if isinstance(layout.target, str) else "a tuple: give a position"
        )
        raise ValueError(f"target is {target!r}, but a batch is {kind}.")
    return layout


def rows_from(data: Any, name: str, module: nn.Module, layout: BatchLayout) -> Rows:
    """Return the inputs and targets of `data`. `name` is the argument's name, for errors."""
    x, y = (data, None) if is_dataset(data) else _pair(data, name)
    return labelled_rows(module, x, y, layout)


def split(
    module: nn.Module,
    likelihood: Likelihood,
    rows: Rows,
    validation: Rows | None,
    cache: bool,
    row_weights: tuple[Tensor | None, Tensor | None] = (None, None),
) -> Split:
    """Hold out some rows, unless `validation` is given.

    With `cache`, run the module's frozen part once and keep its outputs. `row_weights` are those
    of `rows` and of `validation`.
    """
    weights = free_weights(module)
    whole = _weighted(Task.checked(module, weights, rows, likelihood, cache), row_weights[0])
    if validation is not None:
        held_out = Task.checked(module, weights, validation, likelihood, cache)
        held_out = _weighted(held_out, row_weights[1])
        return Split(whole, whole, held_out.in_memory(len(validation)))
    if len(rows) < FEWEST_ROWS:
        raise ValueError(
            f"The data have {len(rows)} rows, too few to hold any out. Pass validation=, or sample "
            "a BayesianNetwork under MCMC."
        )
    count = min(MOST_HELD, round(HELD_SHARE * len(rows)))
    held, kept = _shuffled(len(rows)).tensor_split([count])
    return Split(whole, whole.take(kept), whole.take(held).in_memory(count))


def _weighted(task: Task, row_weights: Tensor | None) -> Task:
    return task if row_weights is None else replace(task, row_weights=row_weights.to(task.outputs))


def _pair(data: Any, name: str) -> tuple[Any, Any]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(
            f"{name} is a {type(data).__name__}. Give a pair (x, y), a Dataset or a DataLoader. "
            "Several inputs go together, as ((x1, x2), y)."
        )
    return data[0], data[1]


def _shuffled(rows: int) -> torch.Tensor:
    """Return a fixed permutation, so that a resumed fit holds out the same rows."""
    return torch.randperm(rows, generator=torch.Generator().manual_seed(0), device="cpu")
