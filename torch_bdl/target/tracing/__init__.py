"""Turn a function of one row into a flat program over many rows."""

from collections.abc import Callable

from torch import Tensor

from torch_bdl.target.tracing import (  # noqa: F401 (importing them registers the rules)
    rules_axes,
    rules_elementwise,
    rules_indexing,
    rules_matrix,
)
from torch_bdl.target.tracing.lower import lower
from torch_bdl.target.tracing.program import Program
from torch_bdl.target.tracing.record import UntraceableError, record

__all__ = ["Program", "UntraceableError", "trace"]


def trace(
    function: Callable[[Tensor], tuple[Tensor, ...]], example: Tensor, random: bool = False
) -> tuple[Program, tuple[Tensor, ...]]:
    """Return the program of `function`, and its outputs at the row `example`.

    Raises:
        UntraceableError: If one run of the function does not show what it does at every row.
    """
    recording, outputs = record(function, example, random)
    try:
        program = Program(*lower(recording, example.device))
        program(example.expand(2, -1))
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise UntraceableError(f"one of its operations has no batched form ({reason})") from error
    return program, outputs
