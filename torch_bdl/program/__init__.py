"""Turn a function of one row into a flat program over many rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from torch_bdl.program import (  # noqa: F401 (importing them registers the rules)
    rules_axes,
    rules_elementwise,
    rules_exact,
    rules_factors,
    rules_indexing,
    rules_matrix,
)
from torch_bdl.program.lower import lower
from torch_bdl.program.native import compiled
from torch_bdl.program.nodes import Node, UntraceableError
from torch_bdl.program.program import Program
from torch_bdl.program.record import record
from torch_bdl.program.replay import replayed
from torch_bdl.program.widen import widened

__all__ = [
    "Program",
    "UntraceableError",
    "compiled",
    "replayed",
    "trace",
    "try_out",
    "varying_outputs",
]


def varying_outputs(
    function: Callable[[Tensor], tuple[Tensor, ...]], example: Tensor
) -> list[bool]:
    """Return which outputs of `function` are computed from its input or from random numbers."""
    with _or_untraceable():
        recording = record(function, example, True)[0]
    return [isinstance(output, Node) for output in recording.outputs]


def trace(
    function: Callable[[Tensor], tuple[Tensor, ...]],
    example: Tensor,
    random: bool = False,
    wide: bool = False,
    branching: bool = False,
) -> tuple[Program, tuple[Tensor, ...]]:
    """Return the program of `function`, and its outputs at the row `example`.

    Args:
        wide: Whether the program is to compute in float64 what the function does in less.
        branching: Whether it may be the program of just one way through the function.

    Raises:
        UntraceableError: If one run of the function does not show what it does at every row.
    """
    with _or_untraceable():
        recording, outputs = record(function, example, random, branching)
        if wide:
            recording = widened(recording)
        return Program(*lower(recording, example.device), recording.branch), outputs


def try_out(program: Program, example: Tensor) -> None:
    """Raise `UntraceableError` unless the program runs at this row."""
    with _or_untraceable():
        program(example.to(program.steps[0].dtype).expand(2, -1))


@contextmanager
def _or_untraceable() -> Iterator[None]:
    """Tracing leans on torch's private interface, so any error in it must lead to the loop."""
    try:
        yield
    except UntraceableError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        raise UntraceableError(f"one of its operations has no batched form ({reason})") from error
