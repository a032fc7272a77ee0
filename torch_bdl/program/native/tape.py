"""The tape: a list of instructions, each of which applies one function to arrays of addresses.

Every scalar that a row computes has an address above 0, and every constant one of 0 or below. A
tensor is an array of addresses, so a view, a gather or a concatenation is free at run time.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_bdl.program.native.functions import NUMBERS
from torch_bdl.program.native.lanes import Lanes

Addresses = np.ndarray[Any, Any]
Function = Callable[..., Lanes]

# An instruction on at least this many elements is fused with others. Shorter ones fit in the cache.
LONG = 128
# Axes up to length `SHORT` are unrolled, into at most `UNROLLED` copies in all. A sum over a
# mixture's components then becomes part of the loop over the data.
SHORT, UNROLLED = 12, 32
# A long sum first adds groups of this many terms, which limits its rounding error.
RUN = 32
# A fused instruction is delayed to the last time of a round this long, so that many run together.
ROUND = 2**32
COPY = NUMBERS["to"]


@dataclass(eq=False)
class Instruction:
    """For each i, result[i] = function(*(operand[i] for operand in operands)).

    Attributes:
        fused: Whether it is long enough to share a loop with other instructions.
        time: Instructions run in order of time. At equal times, only fused ones may depend on
            each other.
        reads: The index of an input tensor, if the one operand holds positions in that tensor.
        writes: The index of an output tensor, if the result holds positions in that tensor.
        matrix: The address of a constant matrix, if the result is that times the one operand.
    """

    function: Function
    operands: Sequence[Addresses | None]
    result: Addresses
    fused: bool
    reads: int | None = None
    writes: int | None = None
    matrix: int | None = None
    time: int = 0


class Tape:
    """Takes operations on arrays of addresses, and lists their instructions."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.constants, self.size = [np.zeros(1)], 1
        self._lowest, self._numbers = 0, {(0.0).hex(): np.zeros((), np.int32)}
        self._ready = np.zeros(1024, np.int64)  # the time from which each address can be loaded
        self._makers: dict[int, Instruction] = {}  # of long results, by their first address

    def constant(self, values: Any) -> Addresses:
        values = np.asarray(values, np.float64)
        key = values.item().hex() if values.size == 1 else None
        if key is not None and key in self._numbers:
            return self._numbers[key].reshape(values.shape)
        self.constants.append(values.ravel())
        self._lowest -= values.size
        addresses = np.arange(self._lowest, self._lowest + values.size, dtype=np.int32)[::-1]
        if key is not None:
            self._numbers[key] = addresses
        return addresses.reshape(values.shape)

    def read(self, tensor: int, shape: tuple[int, ...], start: int = 0) -> Addresses:
        result = self._allocate(shape)
        for elements, part in _columns(shape, result - result.flat[0] + start, result):
            self._add(Instruction(COPY, [elements], part, len(part) >= LONG, reads=tensor), ())
        return result

    def write(self, tensor: int, value: Addresses, start: int = 0) -> None:
        elements = np.arange(start, start + value.size, dtype=np.int32).reshape(value.shape)
        for source, part in _columns(value.shape, value, elements):
            self._add(Instruction(COPY, [source], part, len(part) >= LONG, writes=tensor), [source])

    def of_one_kind(self, value: Addresses) -> Addresses:
        """If `value` mixes constant and varying addresses, copy the constants to varying ones."""
        if value.size > 1 and value.min() <= 0 < value.max():
            constants, positions = np.unique(value[value <= 0], return_inverse=True)
            value = value.copy()
            value[value <= 0] = self._copied(constants)[positions]
        return value

    def map(self, function: Function, *operands: Addresses | None) -> Addresses:
        shapes = {operand.shape for operand in operands if operand is not None}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        result = self._allocate(shape)
        for part, *sources in _columns(shape, result, *operands):
            self._add(Instruction(function, sources, part, len(part) >= LONG), sources)
        return result

    def reduce(
        self, function: Function, neutral: float, value: Addresses, axes: Sequence[int]
    ) -> Addresses:
        """Combine the elements along `axes`, which are kept with length 1."""
        kept = tuple(1 if axis in axes else n for axis, n in enumerate(value.shape))
        lengths = tuple(n if axis in axes else 1 for axis, n in enumerate(value.shape))
        terms, unrolled = math.prod(lengths), _unrolled(value.shape)
        if terms <= 3 or all(axis in unrolled or lengths[axis] == 1 for axis in axes):
            first, *others = np.moveaxis(value, axes, range(len(axes))).reshape(terms, *kept)
            for other in others:
                first = self.map(function, first, other)
            return first
        # Adjacent terms go to different partial sums, so that no addition waits for the one before.
        runs = 1 if value.size < LONG else -(-terms // RUN)
        totals = self._copied(np.broadcast_to(self.constant(neutral), (runs, *kept)))
        run = np.arange(terms, dtype=np.int32).reshape(lengths) % runs
        self._accumulate(function, totals[0] + run * math.prod(kept), value)
        return totals[0] if runs == 1 else self.reduce(function, neutral, totals, (0,))[0]

    def product(self, matrix: Addresses, x: Addresses) -> Addresses:
        """Multiply x (k,) by a matrix from `products.in_blocks`. The result is padded to blocks."""
        result = self._allocate((matrix.size // len(x),))
        self._add(Instruction(COPY, [x], result, False, matrix=int(matrix.flat[0])), [x])
        return result

    def scatter(
        self, start: Addresses, places: Callable[[Addresses], Addresses], terms: Addresses
    ) -> Addresses:
        """Return a copy of `start` with the terms added to `places(copy)`."""
        totals = self._copied(start)
        self._accumulate(NUMBERS["add"], places(totals), terms)
        return totals

    def scan(self, function: Function, neutral: float, value: Addresses, axis: int) -> Addresses:
        first = self._copied(np.broadcast_to(self.constant(neutral), value.take([0], axis).shape))
        result = self._allocate(value.shape)
        before = np.concatenate([first, np.delete(result, -1, axis)], axis)
        sources = [before.ravel(), value.ravel()]
        self._add(Instruction(function, sources, result.ravel(), False), sources)
        return result

    def _copied(self, value: Addresses) -> Addresses:
        result, source = self._allocate(value.shape), value.ravel()
        self._add(Instruction(COPY, [source], result.ravel(), False), [source])
        return result

    def _accumulate(self, function: Function, totals: Addresses, terms: Addresses) -> None:
        shape = np.broadcast_shapes(totals.shape, terms.shape)
        parts, begun = _columns(shape, totals, terms), int(self._ready[totals].max())
        for total, term in parts:
            fused = len(total) >= LONG
            time = self._time([term], fused, begun)
            self.instructions.append(Instruction(function, [total, term], total, fused, time=time))
        self._ready[totals] = 1 + max(each.time for each in self.instructions[-len(parts) :])

    def _allocate(self, shape: tuple[int, ...]) -> Addresses:
        start, self.size = self.size, self.size + math.prod(shape)
        if self.size > len(self._ready):
            self._ready = np.concatenate([self._ready, np.zeros(self.size, np.int64)])
        return np.arange(start, self.size, dtype=np.int32).reshape(shape)

    def _add(self, instruction: Instruction, sources: Sequence[Addresses | None]) -> None:
        instruction.time = self._time(sources, instruction.fused)
        self.instructions.append(instruction)
        if instruction.writes is None:
            self._ready[instruction.result] = instruction.time + 1
            if instruction.fused:
                self._makers[int(instruction.result[0])] = instruction

    def _time(self, sources: Sequence[Addresses | None], fused: bool, time: int = 0) -> int:
        """Return the earliest time, not before `time`, at which all these operands are ready."""
        for source in sources:
            if source is None or (first := source.item(0)) <= 0:
                continue
            if len(source) == 1:
                time = max(time, self._ready.item(first))
            elif fused and (maker := self.maker(source)):
                time = max(time, maker.time)
            else:
                time = max(time, int(self._ready[source].max()))
        return time | (ROUND - 1) if fused else time

    def maker(self, source: Addresses) -> Instruction | None:
        """Return the fused instruction whose result is exactly `source`, in order, or else None."""
        maker = self._makers.get(int(source[0]))
        return maker if maker and np.array_equal(maker.result, source) else None


def _unrolled(shape: tuple[int, ...]) -> list[int]:
    """Return the short axes to unroll. What remains must still be long enough to fuse."""
    axes, columns, size = [], 1, math.prod(shape)
    for axis in sorted(range(len(shape)), key=shape.__getitem__) if size >= LONG else ():
        columns *= shape[axis]
        if shape[axis] <= SHORT and columns <= UNROLLED and size // columns >= LONG:
            axes.append(axis)
    return axes


def _columns(shape: tuple[int, ...], *arrays: Addresses | None) -> list[tuple[Any, ...]]:
    """Broadcast the arrays, and split each into one flat piece per index of the unrolled axes."""
    if not shape:
        return [tuple(None if array is None else array.ravel() for array in arrays)]
    axes = _unrolled(shape)
    count = math.prod(shape[axis] for axis in axes)

    def cut(array: Addresses | None) -> Any:
        if array is None:
            return [None] * count
        if array.shape != shape:
            array, source = np.empty(shape, np.int32), array
            array[...] = source
        if count == 1:
            return [array.ravel()]
        return np.moveaxis(array, axes, range(len(axes))).reshape(count, -1)

    return list(zip(*map(cut, arrays), strict=True))
