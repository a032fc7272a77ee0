"""Apply a function of one particle to many: by a traced program if possible, else by a loop."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torch_bdl.program import Program, UntraceableError, trace

RowFunction = Callable[[Tensor], tuple[Tensor, ...]]
"""One row (width,) -> tensors whose shapes do not depend on the row."""

# How torch's distributions begin a complaint about a parameter or a value.
_REJECTIONS = ("Expected parameter", "Expected value argument")


def is_numerical_fault(error: Exception) -> bool:
    """Whether an error means that the density is undefined at this point, and no more."""
    if isinstance(error, ValueError):
        return str(error).startswith(_REJECTIONS)
    return isinstance(error, torch.linalg.LinAlgError | OverflowError)


class Rowwise:
    """A row function applied to each row of a matrix. A row that fails gives NaN.

    Args:
        function: What to apply.
        example: A typical row.
        random: Whether each row needs its own random numbers.
        like: Tensors of the outputs' shapes, needed if the function may fail at `example`.
        wide: Whether to take and return float64, and run the program in it.

    Attributes:
        program: The traced function, or None if the rows are looped over.
        obstacle: Why there is no program.
    """

    def __init__(
        self,
        function: RowFunction,
        example: Tensor,
        random: bool = False,
        like: tuple[Tensor, ...] | None = None,
        wide: bool = False,
    ) -> None:
        self.function, self.dtype, self.wide = function, example.dtype, wide
        self.program: Program | None = None
        self.obstacle = ""
        try:
            self.program, outputs = trace(function, example, random, wide)
        except UntraceableError as error:
            self.obstacle = str(error)
            outputs = like or function(example)
        self.blanks = tuple(
            torch.full_like(output, torch.nan if output.is_floating_point() else 0)
            for output in self._widened(outputs)
        )

    def __call__(self, rows: Tensor) -> tuple[Tensor, ...]:
        if self.program is None:
            return self.loop(rows)
        with suppress(IndexError, RuntimeError):
            return self.program(rows.double() if self.wide else rows)
        # One stray row can make an operation refuse them all. Halving finds it.
        if len(rows) == 1:
            return self.loop(rows)
        return tuple(map(torch.cat, zip(*map(self, rows.chunk(2)), strict=True)))

    def loop(self, rows: Tensor) -> tuple[Tensor, ...]:
        if not len(rows):
            return tuple(blank.new_empty(0, *blank.shape) for blank in self.blanks)
        results = [self._one(row) for row in rows.detach()]
        return tuple(torch.stack(column).detach() for column in zip(*results, strict=True))

    def _widened(self, outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return tuple(o.double() if self.wide and o.is_floating_point() else o for o in outputs)

    def _one(self, row: Tensor) -> tuple[Tensor, ...]:
        if not row.isfinite().all():
            return self.blanks
        try:
            return self._widened(self.function(row.to(self.dtype) if self.wide else row))
        except Exception as error:
            if is_numerical_fault(error):
                return self.blanks
            raise
