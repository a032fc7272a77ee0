"""A straight line of tensor operations, with the rows on the last axis of every tensor.

Elementwise kernels and reductions then run along the long, contiguous axis, however short the
model's own axes are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.threads import in_threads
from torch_bdl.program.nodes import leaves

ROWS = object()
"""Stands for the number of rows in the arguments of a step."""

# Rows are taken in chunks whose largest tensor is about this big, so that it stays in the cache...
CACHE_BYTES = 2**21
# ... but with enough rows to fill the vector units...
MIN_ROWS = 64
# ... unless the tensors alive at one time would pass this size.
MEMORY_BYTES = 2**28
# Just under the largest block size to which glibc's allocator adapts.
ALLOCATOR_BYTES = 31 * 2**20
# One call of torch takes as long as this many operations on single numbers.
DISPATCH_COST = 5000
# The rows are cut into pieces for threads if each is this much work for torch, and so many times
# the cost of its calls. The pieces decide torch's rounding, so they ignore the number of threads.
PIECE_COST, PIECE_RATIO = 1_000_000, 10
PIECE_ROWS, MAX_PIECES = 32, 8
# A call for one row of code that cannot be seen into.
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
class Step:
    """One call. Its result has shape (*shape, rows)."""

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    shape: tuple[int, ...]
    dtype: Any
    effort: int = 0  # for one row, beyond writing the result, in elementwise operations

    def __post_init__(self) -> None:
        self.inputs = [leaf for leaf in leaves((self.args, self.kwargs)) if isinstance(leaf, Step)]

    @property
    def bytes_per_row(self) -> int:
        return math.prod(self.shape) * (self.dtype.itemsize if self.dtype else 0)


class Program:
    """Maps rows (N, width) to tensors (N, ...), for any N.

    Args:
        steps: In an order in which they can run. The first is the input.
        outputs: The steps whose results are returned.
        branch: Where the function first branched, if it did. The last output is then whether a row
            takes the way that these steps follow.

    Attributes:
        cost: About the operations on single numbers for one row.
        overhead: What a call costs however few its rows, in the same units.
    """

    def __init__(self, steps: Sequence[Step], outputs: Sequence[Step], branch: str = "") -> None:
        self.branch, self.outputs = branch, outputs
        self.steps = needed_for(outputs, steps)
        self.cost = sum(math.prod(step.shape) + step.effort for step in self.steps)
        self.overhead = DISPATCH_COST * len(self.steps)
        # Machine code shares its own work among the threads.
        self.torch_cost = self.cost - sum(
            s.effort for s in self.steps if hasattr(s.function, "routine")
        )
        # The user's own code, which a step may call for each row, is kept on the user's thread.
        self.threaded = all(step.effort != OPAQUE_EFFORT for step in self.steps)
        # glibc hands freed blocks back to the system, to be paged in again at the next call, unless
        # it has seen a larger block freed. That more than doubles the time of a mixture's gradient.
        torch.empty(ALLOCATOR_BYTES, dtype=torch.uint8, device="cpu")
        spent = _last_read(self.steps, outputs)
        alive = peak = 1
        for step in self.steps:
            alive += step.bytes_per_row
            peak = max(peak, alive)
            alive -= sum(source.bytes_per_row for source in spent[step])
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
                return plain(columns)  # These sizes would be compiled anew.
            columns = columns.clone()  # So would a view, or an ordinary tensor.
            torch._dynamo.maybe_mark_dynamic(columns, 1)
            return compiled(columns)

        self.run, self.threaded = run, False

    def __call__(self, rows: Tensor) -> tuple[Tensor, ...]:
        size, threaded = rows.shape[0], self.threaded and rows.is_cpu
        count = -(-size // (self.cached_rows if rows.is_cpu else self.max_rows))
        if threaded:
            worthwhile = size * self.torch_cost // (PIECE_COST + PIECE_RATIO * self.overhead)
            most = min(worthwhile, size // PIECE_ROWS, MAX_PIECES)
            count = max(count, 2 ** most.bit_length() // 2)
        # Copied outside inference mode, they become ordinary tensors that own their memory.
        if count <= 1:
            whole = (part.movedim(-1, 0) for part in self._piece(rows))
            return tuple(part.clone(memory_format=torch.contiguous_format) for part in whole)
        results = (in_threads if threaded else map)(self._piece, rows.chunk(count))
        return tuple(
            torch.cat([part.movedim(-1, 0) for part in parts]).contiguous()
            for parts in zip(*results, strict=True)
        )

    def _piece(self, rows: Tensor) -> tuple[Tensor, ...]:
        with torch.inference_mode():
            return self.run(rows.T.contiguous())


def needed_for(outputs: Sequence[Step], steps: Sequence[Step]) -> list[Step]:
    """Return the inputs, which have no function, and the steps that lead to the outputs."""
    needed = set(outputs)
    for step in reversed(steps):
        if step in needed:
            needed.update(step.inputs)
    return [step for step in steps if step in needed or step.function is None]


def _last_read(steps: Sequence[Step], outputs: Sequence[Step]) -> dict[Step, list[Step]]:
    """Return for each step those whose results are not needed after it."""
    last_reader = {source: step for step in steps for source in step.inputs}
    for output in outputs:
        last_reader.pop(output, None)
    spent: dict[Step, list[Step]] = {step: [] for step in steps}
    for source, reader in last_reader.items():
        spent[reader].append(source)
    return spent


def as_function(
    steps: Sequence[Step], outputs: Sequence[Step]
) -> Callable[..., tuple[Tensor, ...]]:
    """Write the steps out as a Python function, which costs less a step than an interpreter."""
    names = {step: f"v{index}" for index, step in enumerate(steps)}
    scope: dict[str, Any] = {}
    spent, inputs = _last_read(steps, outputs), [names[s] for s in steps if s.function is None]

    def spell(item: Any) -> str:
        if isinstance(item, Step):
            return names[item]
        if item is ROWS:
            return "rows"
        if isinstance(item, tuple | list):
            return f"({''.join(spell(part) + ', ' for part in item)})"
        if item is None or isinstance(item, int):
            return repr(item)
        name = f"c{len(scope)}"
        scope[name] = item
        return name

    viewed = {s for step in steps if step.function not in _ALLOCATING for s in step.inputs}
    lines = [f"def run({', '.join(inputs)}):", "    rows = v0.shape[-1]"]
    for step in steps[len(inputs) :]:
        arguments = [*map(spell, step.args), *(f"{k}={spell(v)}" for k, v in step.kwargs.items())]
        # Writing over an input that nothing else needs keeps the work in the cache.
        spare = [
            source
            for source in spent[step]
            if source.function in _ALLOCATING
            and source not in viewed
            and (source.shape, source.dtype) == (step.shape, step.dtype)
        ]
        if spare and step.function in _ELEMENTWISE:
            arguments.append(f"out={names[spare[0]]}")
        lines.append(f"    {names[step]} = {spell(step.function)}({', '.join(arguments)})")
        lines += [f"    del {names[source]}" for source in spent[step]]
    lines.append(f"    return {spell(tuple(outputs))}")
    exec(compile("\n".join(lines), "<traced model>", "exec"), scope)
    return scope["run"]
