"""The tracer: turn a function of one input vector into a fast program over a batch of them.

Start at `trace` below. `record.py` records one run of the function, `lower.py` rewrites that for
a batch with the rules in `rules_*.py`, `repeats/` removes work on repeated data, and `native/`
compiles the result to machine code.

Terms:
    row: One input vector, usually the position of one particle.
    varying: Computed from the row, or from random numbers. Every other tensor is a constant.
    node: One torch operation in the recording, for one row.
    step: One call in a program, for all rows at once. The rows are on the last axis.
    program: A list of steps with no control flow.
    rule: A function that turns one kind of node into steps. Applying the rules is "lowering".
    guard: A check that makes the function raise if it fails. A program returns NaN for that row.
    path: The branches that one run takes. A program follows one path, and flags the rows on it.
    jump: A discontinuous operation, such as a comparison, a rounding or a cast to an integer.
    exact: Equal to torch's result to the last bit. Values that lead to a jump must be exact.
    obstacle: The reason why a function cannot be traced, as a clause for a warning.
    origin: The torch function, and the line of the user's code, that a node or a step comes from.
    wide: In float64, although the function computes in lower precision.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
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
from torch_bdl.program.record import is_recording, record
from torch_bdl.program.repeats import without_repeats
from torch_bdl.program.replay import replayed
from torch_bdl.program.widen import widened

__all__ = [
    "Program",
    "UntraceableError",
    "compiled",
    "is_recording",
    "replayed",
    "trace",
    "try_out",
    "varying_outputs",
]


def varying_outputs(
    function: Callable[[Tensor], tuple[Tensor, ...]], example: Tensor
) -> list[bool]:
    """Return which outputs of `function` are computed from its input or from random numbers.

    A product with a constant 0 does not count.
    """
    with _or_untraceable():
        recording = record(function, example, True)[0]
    varying = {recording.source}
    for node in recording.nodes:
        constants = [a for a in node.args if not isinstance(a, Node)] if node.name == "mul" else []
        zeroed = any(not torch.as_tensor(factor).any() for factor in constants)
        if not zeroed and (not node.inputs or not varying.isdisjoint(node.inputs)):
            varying.add(node)
    return [isinstance(output, Node) and output in varying for output in recording.outputs]


def trace(
    function: Callable[[Tensor], tuple[Tensor, ...]],
    example: Tensor,
    random: bool = False,
    wide: bool = False,
    branching: bool = False,
) -> tuple[Program, tuple[Tensor, ...]]:
    """Return the program of `function`, and its outputs at the row `example`.

    Args:
        random: Whether each row gets its own random numbers.
        wide: Whether the program computes in float64, whatever precision the function uses.
        branching: Whether the function may branch on the row. If it does, the program follows the
            path of `example`, and an extra last output says which rows take that path.

    Raises:
        UntraceableError: If one run of the function does not show what it does at every row.
    """
    with _or_untraceable():
        recording, outputs = record(function, example, random, branching)
        if wide:
            recording = widened(recording)
        steps, results = lower(recording, example.device)
        steps = without_repeats(steps, results, example.device)
        return Program(steps, results, recording.branch), outputs


def try_out(program: Program, example: Tensor) -> None:
    """Raise `UntraceableError` unless the program runs at this row."""
    with _or_untraceable():
        program(example.to(program.steps[0].dtype).expand(2, -1))


@contextmanager
def _or_untraceable() -> Iterator[None]:
    """Turn any error into `UntraceableError`, so that the caller falls back to a loop over rows.

    Tracing depends on torch's private interface, and can fail with any kind of error.
    """
    try:
        yield
    except UntraceableError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        raise UntraceableError(f"one of its operations has no batched form ({reason})") from error
