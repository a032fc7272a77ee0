"""Apply a function of one particle to many: by traced programs if possible, else by a loop."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

from torch_bdl.program import Program, UntraceableError, compiled, trace, try_out
from torch_bdl.target.evaluate.backend import Backend, Limit
from torch_bdl.target.evaluate.failures import (
    Failures,
    add_remedy,
    is_numerical_fault,
    is_undefined,
)

RowFunction = Callable[[Tensor], tuple[Tensor, ...]]
"""One row (width,) -> tensors whose shapes do not depend on the row."""

# The most paths through a function's branches that get a program. Other rows are looped over.
MAX_PATHS = 8
# Stop tracing new paths after this many wasted traces. A trace is wasted if it fails, or if its
# path fits only one row when at least `MANY_ROWS` were waiting.
MAX_WASTED_TRACES, MANY_ROWS = 2, 8
# Points far in the tails may have used up both limits. So one more path is traced, in place of the
# least used, when this many rows have been looped over, and whenever that number has doubled.
RETRACE_AFTER = 256


class Rowwise:
    """A row function applied to each row of a matrix. A row that fails gives NaN.

    Args:
        function: What to apply.
        example: A typical row.
        random: Whether each row needs its own random numbers.
        like: Tensors of the outputs' shapes, needed if the function may fail at `example`.
        wide: Whether to take and return float64, and run the program in it.
        fastest: The fastest back end to try. Machine code also needs the device to be a CPU.

    Attributes:
        program: The traced function, or None if the rows are looped over. If the function
            branches, this program follows the path taken at `example`.
        limit: The fastest back end that may still be used, and why.
        failures: The rows at which a solver failed.
        looped: How many rows fitted no program, and gave a finite result in the loop.
        blanks: The outputs for a row that fails: NaN, or 0 where the dtype has no NaN.
    """

    def __init__(
        self,
        function: RowFunction,
        example: Tensor,
        random: bool = False,
        like: tuple[Tensor, ...] | None = None,
        wide: bool = False,
        fastest: Backend = Backend.TORCH,
    ) -> None:
        self.function, self.dtype, self.wide = function, example.dtype, wide
        self.program: Program | None = None
        self.limit = Limit(fastest if example.is_cpu else min(fastest, Backend.TORCH))
        self.looped = 0
        self._compiled: dict[Program, Program] = {}
        self._others: list[Program] = []  # the programs for other paths
        self._served: Counter[Program] = Counter()  # rows per path, since a path was last replaced
        self._retrace_at = RETRACE_AFTER
        self.failures = Failures()
        self._failure: Exception | None = None  # the solver failure in the latest run, if any
        self._failing: dict[Program, Exception] = {}  # the paths that end in a solver failure
        self._wasted_traces = 0
        self.blanks = like and self._blanks(like)
        outputs = like
        if fastest > Backend.LOOP:
            try:
                self.program, outputs = self._traced(example, random)
            except UntraceableError as error:
                self.use_loop(str(error))
        self.blanks = self._blanks(outputs or function(example))

    def __call__(self, rows: Tensor) -> tuple[Tensor, ...]:
        if self.program is None:
            return self.loop(rows)
        with suppress(Exception):  # If the function itself raises this, the loop will too.
            return self._by_programs(rows.double() if self.wide else rows)
        # One bad row can make an operation raise for the whole batch. Bisect to find it.
        if len(rows) <= 1:
            return self._loop_remaining(rows)
        return tuple(map(torch.cat, zip(*map(self, rows.chunk(2)), strict=True)))

    @property
    def running(self) -> Program | None:
        """`program`, in the form in which it is run."""
        return self.program and self._compiled.get(self.program, self.program)

    @property
    def backend(self) -> Backend:
        """The back end in use. It is below the limit if the program is not worth compiling."""
        if self.program is None:
            return Backend.LOOP
        return Backend.TORCH if self.running is self.program else Backend.MACHINE_CODE

    def step_down(self, limit: Limit) -> None:
        """Use nothing faster than `limit` from now on. This is the only way to change back end."""
        if limit.backend < self.limit.backend:
            self.limit, self._compiled = limit, {}
            self.program = None if limit.backend == Backend.LOOP else self.program

    def use_loop(self, reason: str) -> None:
        self.step_down(Limit(Backend.LOOP, reason))

    @contextmanager
    def in_torch(self) -> Iterator[None]:
        """Run the programs in torch, and not as machine code, inside this context."""
        held, self._compiled = self._compiled, {}
        try:
            yield
        finally:
            self._compiled |= held

    @property
    def has_many_branches(self) -> bool:
        """Whether the function has so many paths that rows in the tails will be looped over."""
        return self.looped > 0 or 2 * (len(self._others) + 1) >= MAX_PATHS

    def loop(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Call the function itself on each row."""
        assert self.blanks is not None
        if not len(rows):
            return self._widened([blank.new_empty(0, *blank.shape) for blank in self.blanks])
        results = [self._looped_row(row) for row in rows.detach().to(self.dtype)]
        return self._widened([torch.stack(part).detach() for part in zip(*results, strict=True)])

    def _looped_row(self, row: Tensor) -> tuple[Tensor, ...]:
        assert self.blanks is not None
        if not row.isfinite().all():
            return self.blanks
        try:
            outputs = self._call_or_blanks(row)
        except Exception as error:
            add_remedy(error)
            raise
        if self._failure is not None:
            self.failures.add(row.unsqueeze(0), self._failure)
        return outputs

    def _loop_remaining(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Loop over rows that fit no program, and count them."""
        outputs = self.loop(rows)
        if len(rows):
            self.looped += int(outputs[0].reshape(len(rows), -1).isfinite().all(1).sum())
        return outputs

    def _by_programs(self, rows: Tensor) -> tuple[Tensor, ...]:
        assert self.program is not None
        if not self.program.branch:
            return self._compiled.get(self.program, self.program)(rows)
        # The most used path comes first, so that most rows run through one program only.
        first, *paths = sorted([self.program, *self._others], key=lambda path: -self._served[path])
        *outputs, served = self._run_path(first, rows)
        left = served.logical_not().nonzero().squeeze(1)
        while len(left):
            fresh = not paths
            if (path := self._add_path(rows[left]) if fresh else paths.pop(0)) is None:
                parts = list(self._loop_remaining(rows[left]))
                served = torch.ones_like(left, dtype=torch.bool)
            else:
                *parts, served = self._run_path(path, rows[left])
                self._wasted_traces += fresh and len(left) >= MANY_ROWS and int(served.sum()) <= 1
            for output, part in zip(outputs, parts, strict=True):
                output[left[served]] = part[served]
            left = left[~served]
        return tuple(outputs)

    def _run_path(self, path: Program, rows: Tensor) -> tuple[Tensor, ...]:
        """Return the outputs of one path's program. The last says which rows take that path."""
        outputs = self._compiled.get(path, path)(rows)
        self._served[path] += (count := int(outputs[-1].sum()))
        if count and path in self._failing:
            self.failures.add(rows[outputs[-1]], self._failing[path])
        return outputs

    def _add_path(self, rows: Tensor) -> Program | None:
        """Trace the path of the first finite row. Return None if that fails or is over a limit."""
        rows = rows[rows.isfinite().all(1)].to(self.dtype)
        full, overdue = len(self._others) + 1 >= MAX_PATHS, self.looped >= self._retrace_at
        if not len(rows) or ((full or self._wasted_traces >= MAX_WASTED_TRACES) and not overdue):
            return None
        if overdue:
            self._retrace_at = 2 * self.looped
        with suppress(UntraceableError):
            program = self._traced(rows[0], False)[0]
            if program.branch:
                if full:
                    unused = min(self._others, key=lambda path: self._served[path])
                    self._others.remove(unused)
                    self._compiled.pop(unused, None)
                    self._served.clear()
                self._others.append(program)
                return program
        self._wasted_traces += 1
        return None

    def _traced(self, example: Tensor, random: bool) -> tuple[Program, tuple[Tensor, ...]]:
        program, outputs = trace(self._call_or_blanks, example, random, self.wide, not random)
        if self._failure is not None:
            self._failing[program] = self._failure
        try:
            if self.limit.backend == Backend.MACHINE_CODE and (native_program := compiled(program)):
                try_out(native_program, example)
                self._compiled[program] = native_program
                return program, outputs
        except Exception as error:
            reason = f"the machine code could not be built ({error!r:.200})"
            self.step_down(Limit(Backend.TORCH, reason))
        try_out(program, example)
        return program, outputs

    def _call_or_blanks(self, row: Tensor) -> tuple[Tensor, ...]:
        self._failure = None
        try:
            return self.function(row)
        except Exception as error:
            if self.blanks is None or not is_numerical_fault(error):
                raise
            self._failure = None if is_undefined(error) else error
            return self.blanks

    def _widened(self, outputs: list[Tensor]) -> tuple[Tensor, ...]:
        return tuple(o.double() if self.wide and o.is_floating_point() else o for o in outputs)

    @staticmethod
    def _blanks(outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return tuple(torch.full_like(o, torch.nan if o.is_floating_point() else 0) for o in outputs)
