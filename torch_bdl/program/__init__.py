"""Turn a function of one row into a flat program over many rows."""

import warnings
from collections.abc import Callable

from torch import Tensor

from torch_bdl.program import (  # noqa: F401 (importing them registers the rules)
    rules_axes,
    rules_elementwise,
    rules_indexing,
    rules_matrix,
)
from torch_bdl.program.lower import lower
from torch_bdl.program.program import Program
from torch_bdl.program.record import Node, UntraceableError, record
from torch_bdl.program.widen import widened

__all__ = ["Program", "UntraceableError", "trace", "varying_outputs"]


def varying_outputs(
    function: Callable[[Tensor], tuple[Tensor, ...]], example: Tensor
) -> list[bool]:
    """Return which outputs of `function` are computed from its input or from random numbers."""
    return [isinstance(output, Node) for output in record(function, example, True)[0].outputs]


def trace(
    function: Callable[[Tensor], tuple[Tensor, ...]],
    example: Tensor,
    random: bool = False,
    wide: bool = False,
) -> tuple[Program, tuple[Tensor, ...]]:
    """Return the program of `function`, and its outputs at the row `example`.

    Args:
        wide: Whether the program is to compute in float64 what the function does in less.

    Raises:
        UntraceableError: If one run of the function does not show what it does at every row.
    """
    recording, outputs = record(function, example, random)
    if wide:
        recording, example = widened(recording), example.double()
    try:
        program = Program(*lower(recording, example.device))
        with warnings.catch_warnings():
            # vmap warns, at every call, where it has to loop over the rows itself.
            warnings.filterwarnings("error", "There is a performance drop")
            program(example.expand(2, -1))
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        raise UntraceableError(f"one of its operations has no batched form ({reason})") from error
    return program, outputs
