"""Apply a function to every draw: batched, if that agrees with the function itself at a few."""

import random
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_bdl.target.evaluate.backend import Backend
from torch_bdl.target.evaluate.rowwise import RowFunction, Rowwise
from torch_bdl.target.state import private_rng

# The number of rows, spread over all of them, at which a batched result is checked.
CHECKED_ROWS = 4

Replay = Callable[[Tensor, Sequence[Tensor]], tuple[Tensor, ...]]
"""(a row, a random function's outputs there) -> those outputs, with only its draws taken over."""


def checked_map(
    function: RowFunction, rows: Tensor, replay: Replay | None = None
) -> tuple[tuple[Tensor, ...], bool]:
    """Return the outputs at rows (draws, width), and whether they were batched.

    A function that is meant to be random needs `replay`.
    """
    is_random = replay is not None
    batched = not _hides_noise(function, rows[0], is_random)
    if is_random:
        rowwise = random_rowwise(function, rows[0], batched)
    else:
        rowwise = Rowwise(function, rows[0], fastest=Backend.TORCH if batched else Backend.LOOP)
    outputs = rowwise(rows)
    if rowwise.program is None:
        return outputs, False
    for index in torch.linspace(0, len(rows) - 1, CHECKED_ROWS).long().unique().tolist():
        found = [output[index] for output in outputs]
        if replay is None:
            expected = tuple(part[0] for part in rowwise.loop(rows[index : index + 1]))
        else:
            expected = replay(rows[index], found)
        if not all(map(_close, found, expected)):
            return rowwise.loop(rows), False
    return outputs, True


def random_rowwise(function: RowFunction, example: Tensor, batched: bool) -> Rowwise:
    """Batch a random function so that a seed fixes its results."""
    fastest = Backend.TORCH if batched else Backend.LOOP
    rowwise = Rowwise(function, example, random=True, fastest=fastest)
    if rowwise.program is not None:
        rowwise.program.threaded = False  # Threads would share the generator, in any order.
    return rowwise


def _hides_noise(function: RowFunction, row: Tensor, is_random: bool) -> bool:
    """Whether a trace would hold random numbers fixed. It sees only torch's, and if `is_random`."""

    def next_numbers() -> tuple[float, ...]:
        of_torch = 0.0 if is_random else float(torch.rand((), device=row.device))
        return np.random.random(), random.random(), of_torch

    with private_rng(0):
        untouched = next_numbers()
    with private_rng(0):
        first = function(row)
        if next_numbers() != untouched:
            return True
    with private_rng(0):  # The model may have a generator of its own.
        return not all(map(_close, first, function(row)))


def _close(found: Tensor, expected: Tensor) -> bool:
    """Whether they agree in half of their digits. The order of a sum changes the last few."""
    if not expected.is_floating_point() or not expected.numel():
        return torch.equal(found, expected)
    tolerance = torch.finfo(expected.dtype).eps ** 0.5
    scale = float(expected.nan_to_num(0.0, 0.0, 0.0).abs().mean())
    return torch.allclose(found, expected, tolerance, tolerance * scale, equal_nan=True)
