"""A program: tensor operations with no control flow, with the rows on every tensor's last axis.

Elementwise kernels and reductions then run along the long, contiguous axis, however short the
model's own axes are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.cached import cached_property
from torch_bdl.core.threads import in_threads
from torch_bdl.program.nodes import leaves, map_leaves
from torch_bdl.program.origins import Origin
from torch_bdl.program.private import mark_dynamic

ROWS = object()
"""Stands for the number of rows in the arguments of a step."""

# Rows are processed in chunks. A chunk's largest tensor is about this big, to stay in the cache.
CACHE_BYTES = 2**21
# A chunk has at least this many rows, to fill the vector units.
MIN_ROWS = 64
# The limit on a chunk's live tensors, in total. It overrides `MIN_ROWS`.
MEMORY_BYTES = 2**28
# Just under the largest block size to which glibc's allocator adapts.
ALLOCATOR_BYTES = 31 * 2**20
# The overhead of one torch call, in scalar operations.
DISPATCH_COST = 5000
# Rows are split into pieces for threads if each piece costs at least `PIECE_COST` plus
# `PIECE_RATIO` times the call overhead. The split affects torch's rounding, so it does not depend
# on the number of threads.
PIECE_COST, PIECE_RATIO = 1_000_000, 10
PIECE_ROWS, MAX_PIECES = 32, 8
# The assumed cost of calling an untraceable custom `Function` for one row.
OPAQUE_EFFORT = 200_000

_ELEMENTWISE = {
    torch.add,
    torch.sub,
    torch.mul,
    torch.div,
    torch.exp,
    torch.exp2,
    torch.log,
    torch.clamp,
    torch.sigmoid,
}
# Their result never shares memory with an argument.
_ALLOCATING = _ELEMENTWISE | {torch.sum, torch.amax, torch.where, torch.index_select, torch.cat}


@dataclass(eq=False)
class Call:
    """One step of a program. Its result has shape (*shape, rows)."""

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    shape: tuple[int, ...]
    dtype: Any
    effort: int = 0  # extra cost per row, beyond writing the result, in elementwise operations
    calls_users_code: bool = False
    is_elementwise: bool = False
    is_machine_code: bool = False
    origin: Origin | None = None

    def __post_init__(self) -> None:
        self.inputs = [leaf for leaf in leaves((self.args, self.kwargs)) if isinstance(leaf, Call)]

    @property
    def bytes_per_row(self) -> int:
        return math.prod(self.shape) * (self.dtype.itemsize if self.dtype else 0)


class Program:
    """Maps rows (N, width) to tensors (N, ...), for any N.

    Args:
        steps: In an order in which they can run. The first is the input.
        outputs: The steps whose results are returned.
        branch: The source line of the function's first branch, or "" if it has none. With a
            branch, the last output says whether each row takes this program's path.

    Attributes:
        cost: The approximate number of scalar operations for one row.
        overhead: The fixed cost of a call, in the same units.
    """

    def __init__(self, steps: Sequence[Call], outputs: Sequence[Call], branch: str = "") -> None:
        self.branch, self.outputs = branch, outputs
        self._has_run = False
        self.steps = needed_for(outputs, steps)
        self.cost = sum(math.prod(step.shape) + step.effort for step in self.steps)
        self.overhead = DISPATCH_COST * len(self.steps)
        # Leave out machine code, which divides its own work among threads.
        self.torch_cost = self.cost - sum(s.effort for s in self.steps if s.is_machine_code)
        # A step that calls the user's own code for each row must stay on the calling thread.
        self.threaded = not any(step.calls_users_code for step in self.steps)
        # glibc returns freed blocks to the system, and pages them in again on the next call, which
        # more than doubles the time of a mixture's gradient. Freeing one larger block stops that.
        torch.empty(ALLOCATOR_BYTES, dtype=torch.uint8, device="cpu")
        freed = _last_read(self.steps, outputs)
        alive = peak = 1
        for step in self.steps:
            alive += step.bytes_per_row
            peak = max(peak, alive)
            alive -= sum(source.bytes_per_row for source in freed[step])
        self.max_rows = max(1, MEMORY_BYTES // peak)
        widest = max(step.bytes_per_row for step in self.steps)
        self.cached_rows = min(self.max_rows, max(MIN_ROWS, CACHE_BYTES // max(widest, 1)))

    @cached_property
    def run(self) -> Callable[[Tensor], tuple[Tensor, ...]]:
        """The steps as a function of columns (width, rows)."""
        return as_function(self.steps, self.outputs)

    def compile(self) -> None:
        """Pass the steps through `torch.compile`, once for any number of rows."""
        plain, compiled = self.run, torch.compile(self.run, dynamic=False)

        def run(columns: Tensor) -> tuple[Tensor, ...]:
            if columns.shape[-1] < 2:
                return plain(columns)  # Sizes 0 and 1 would trigger a recompilation.
            columns = columns.clone()  # So would a view, or a tensor not made in inference mode.
            mark_dynamic(columns, 1)
            return compiled(columns)

        self.run, self.threaded, self._has_run = run, False, True

    def __call__(self, rows: Tensor) -> tuple[Tensor, ...]:
        size, threaded = rows.shape[0], self.threaded and rows.is_cpu
        count = -(-size // (self.cached_rows if rows.is_cpu else self.max_rows))
        if threaded:
            worthwhile = size * self.torch_cost // (PIECE_COST + PIECE_RATIO * self.overhead)
            most = min(worthwhile, size // PIECE_ROWS, MAX_PIECES)
            count = max(count, 2 ** most.bit_length() // 2)
        # Copying the results outside inference mode makes them ordinary tensors with own storage.
        if count <= 1:
            whole = (part.movedim(-1, 0) for part in self._piece(rows))
            return tuple(part.clone(memory_format=torch.contiguous_format) for part in whole)
        results = (in_threads if threaded else map)(self._piece, rows.chunk(count))
        return tuple(
            torch.cat([part.movedim(-1, 0) for part in parts]).contiguous()
            for parts in zip(*results, strict=True)
        )

    def _piece(self, rows: Tensor) -> tuple[Tensor, ...]:
        # Generating `run` takes as long as several calls, and many programs are called only once.
        run, self._has_run = self.run if self._has_run else self._interpret, True
        with torch.inference_mode():
            return run(rows.T.contiguous())

    def _interpret(self, columns: Tensor) -> tuple[Tensor, ...]:
        """Give the same result as `run`, by a loop over the steps."""
        values, freed = {self.steps[0]: columns}, _last_read(self.steps, self.outputs)

        def value(item: Any) -> Any:
            if isinstance(item, Call):
                return values[item]
            return columns.shape[-1] if item is ROWS else item

        for step in self.steps[1:]:
            args, kwargs = map_leaves(value, (step.args, step.kwargs))
            values[step] = step.function(*args, **kwargs)
            for source in freed[step]:
                del values[source]
        return tuple(values[output] for output in self.outputs)


def needed_for(outputs: Sequence[Call], steps: Sequence[Call]) -> list[Call]:
    """Return the inputs, which have no function, and the steps that lead to the outputs."""
    needed = set(outputs)
    for step in reversed(steps):
        if step in needed:
            needed.update(step.inputs)
    return [step for step in steps if step in needed or step.function is None]


def _last_read(steps: Sequence[Call], outputs: Sequence[Call]) -> dict[Call, list[Call]]:
    """Return, for each step, the steps whose results can be freed after it."""
    last_reader = {source: step for step in steps for source in step.inputs}
    for output in outputs:
        last_reader.pop(output, None)
    freed: dict[Call, list[Call]] = {step: [] for step in steps}
    for source, reader in last_reader.items():
        freed[reader].append(source)
    return freed


def as_function(
    steps: Sequence[Call],
    outputs: Sequence[Call],
    function_of: Callable[[Call], Any] = lambda step: step.function,
) -> Callable[..., tuple[Tensor, ...]]:
    """Generate a Python function from the steps. It has less overhead than a loop over them."""
    names = {step: f"v{index}" for index, step in enumerate(steps)}
    scope: dict[str, Any] = {}
    freed, inputs = _last_read(steps, outputs), [names[s] for s in steps if s.function is None]

    def to_source(item: Any) -> str:
        if isinstance(item, Call):
            return names[item]
        if item is ROWS:
            return "rows"
        if isinstance(item, tuple | list):
            return f"({''.join(to_source(part) + ', ' for part in item)})"
        if item is None or isinstance(item, int):
            return repr(item)
        name = f"c{len(scope)}"
        scope[name] = item
        return name

    viewed = {s for step in steps if step.function not in _ALLOCATING for s in step.inputs}
    lines = [f"def run({', '.join(inputs)}):", "    rows = v0.shape[-1]"]
    for step in steps[len(inputs) :]:
        arguments = [
            *map(to_source, step.args),
            *(f"{k}={to_source(v)}" for k, v in step.kwargs.items()),
        ]
        # Writing over an input that nothing else needs keeps the work in the cache.
        reusable = [
            source
            for source in freed[step]
            if source.function in _ALLOCATING
            and source not in viewed
            and (source.shape, source.dtype) == (step.shape, step.dtype)
        ]
        if reusable and step.function in _ELEMENTWISE:
            arguments.append(f"out={names[reusable[0]]}")
        lines.append(f"    {names[step]} = {to_source(function_of(step))}({', '.join(arguments)})")
        lines += [f"    del {names[source]}" for source in freed[step]]
    lines.append(f"    return {to_source(tuple(outputs))}")
    exec(compile("\n".join(lines), "<traced model>", "exec"), scope)
    return scope["run"]
