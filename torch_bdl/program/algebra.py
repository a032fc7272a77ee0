"""Build the steps of a program, leaving out work that is repeated or not needed.

A value keeps the smallest shape that broadcasts to its shape in the model, so a parameter that a
distribution expands over the data is still handled once, not once a data point.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.nodes import compact, map_leaves
from torch_bdl.program.program import ROWS, Call

Value = Call | Tensor
"""A step, or a constant. A constant has no axis for the rows until a step takes it."""

Shape = tuple[int, ...]

# Constants up to this size are compared by content, so that steps on equal ones are shared.
SMALL_CONSTANT = 16
# A sum is pushed through at most this many steps, so that long recurrences are quick to lower.
MAX_DEPTH = 8
# From this size exp is computed by exp2, which on a CPU is ten times as fast where it underflows.
LARGE_EXPONENTIAL = 8


def broadcast(*values: Any) -> Shape:
    shapes = [tuple(v.shape) for v in values if isinstance(v, Call | Tensor)]
    if len(set(shapes) - {()}) <= 1:
        return max(shapes)
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + shape for shape in shapes]
    return tuple(0 if 0 in lengths else max(lengths) for lengths in zip(*padded, strict=True))


def size(value: Value) -> int:
    return math.prod(value.shape)


def _is(value: Any, *functions: Any) -> bool:
    return isinstance(value, Call) and value.function in functions


class Algebra:
    """Builds and simplifies steps. `steps` lists all of them, even those no longer used."""

    def __init__(self, shape: Shape, dtype: Any, device: torch.device) -> None:
        self.device = device
        self.steps = [Call(None, (), {}, shape, dtype)]
        self._known: dict[Any, Call] = {}
        self._factors: dict[Call, tuple[Call, float]] = {}
        self._operands: dict[Value, tuple[Value, ...]] = {}
        self._constants: dict[Any, tuple[Tensor, Tensor]] = {}

    def emit(self, function: Any, args: Any, shape: Shape, dtype: Any, **kwargs: Any) -> Call:
        """Return the step for this call, reusing an identical earlier step if there is one."""
        key = function, map_leaves(_key, args), tuple(map_leaves(_key, kwargs).items())
        if (step := self._known.get(key)) is None:
            step = self._known[key] = Call(function, tuple(args), kwargs, tuple(shape), dtype)
            self.steps.append(step)
        return step

    def operand(self, value: Any) -> Any:
        """Give a constant an axis that broadcasts over the rows."""
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self._constants:
            small = compact(value).to(self.device)
            ready = small.unsqueeze(-1).contiguous() if small.dim() else small
            self._constants[id(value)] = value, ready
        return self._constants[id(value)][1]

    def pointwise(self, function: Any, args: Sequence[Any], dtype: Any, **kwargs: Any) -> Value:
        if not any(isinstance(arg, Call) for arg in args):
            return function(*args, **kwargs)
        step = self.emit(
            function, tuple(map(self.operand, args)), broadcast(*args), dtype, **kwargs
        )
        self._operands[step], step.is_elementwise = tuple(args), True
        return step

    def cast(self, value: Value, dtype: Any) -> Value:
        return value if value.dtype == dtype else self.pointwise(Tensor.to, (value, dtype), dtype)

    def reshape(self, value: Value, shape: Shape) -> Value:
        if isinstance(value, Tensor):
            return value.reshape(shape)
        if value.function is torch.reshape:
            value = value.args[0]
        if value.shape == tuple(shape):
            return value
        inner, factor = self.unscaled(value)
        if factor != 1:
            return self.scale(self.reshape(inner, shape), factor)
        return self.emit(torch.reshape, (value, (*shape, ROWS)), shape, value.dtype)

    def ranked(self, value: Value, rank: int) -> Value:
        """Add leading axes of length 1."""
        return self.reshape(value, (1,) * (rank - len(value.shape)) + tuple(value.shape))

    def full(self, value: Value, shape: Shape) -> Call:
        """Expand a value to (*shape, rows)."""
        if isinstance(value, Call) and value.shape == tuple(shape):
            return value
        return self.emit(Tensor.expand, (self.operand(value), (*shape, ROWS)), shape, value.dtype)

    def unscaled(self, value: Value) -> tuple[Value, float]:
        """Split off a constant factor, which the next step can often absorb."""
        if isinstance(value, Call):
            return self._factors.get(value, (value, 1.0))
        return value, 1.0

    def scale(self, value: Value, factor: float) -> Value:
        inner, earlier = self.unscaled(value)
        if not _moderate(earlier * factor):
            inner, earlier = value, 1.0
        factor *= earlier
        if factor == 1:
            return inner
        if isinstance(inner, Tensor):
            return inner * factor
        number = torch.tensor(factor, dtype=inner.dtype, device=self.device)
        step = self.emit(torch.mul, (inner, number), inner.shape, inner.dtype)
        step.is_elementwise = True
        if _moderate(factor):
            self._factors[step] = inner, factor
        return step

    def product(self, function: Any, a: Value, b: Value) -> Value:
        """Return a * b or a / b, for `function` torch.mul or torch.div."""
        if function is torch.mul and filling(a) is not None:
            a, b = b, a
        number = filling(b)
        if number is not None and (function is torch.mul or _moderate(number)):
            return self.scale(a, number if function is torch.mul else 1 / number)
        (a, p), (b, q) = self.unscaled(a), self.unscaled(b)
        if function is torch.mul and size(a) < size(b):
            a, b = b, a
        factor = p * q if function is torch.mul else p / q
        return self.scale(self.pointwise(function, (a, b), a.dtype), factor)

    def add(self, a: Value, b: Value) -> Value:
        if size(a) < size(b):
            a, b = b, a
        if filling(b) == 0:
            return a
        if filling(a) == 0:
            return b
        inner, factor = self.unscaled(a)
        if _is(inner, torch.add):
            # (big + small) + small: the small terms are added first.
            big, small = self._terms(inner, factor)
            if size(big) < size(small):
                big, small = small, big
            if isinstance(big, Call) and math.prod(broadcast(small, b)) < size(big):
                return self.add(big, self.add(small, b))
        if factor != 1 and (isinstance(b, Tensor) or size(b) < size(a) or b not in self._factors):
            a, b = b, a
        (a, p), (b, q) = self.unscaled(a), self.unscaled(b)
        if (isinstance(b, Tensor) and p == 1 == q) or p == q:
            return self.scale(self.pointwise(torch.add, (a, b), a.dtype), p)
        if abs(p) != 1:
            a, p = self.scale(a, p), 1.0
        return self.scale(self.pointwise(torch.add, (a, b), a.dtype, alpha=q / p), p)

    def total(self, value: Value, shape: Shape, axes: Sequence[int], depth: int = 0) -> Value:
        """Sum a value of this shape in the model over `axes`, which are kept with length 1."""
        long = _long_axes(value, shape, axes)
        repeats = math.prod(shape[axis] for axis in axes if axis not in long)
        if repeats != 1:
            smaller = tuple(1 if i in axes and i not in long else n for i, n in enumerate(shape))
            return self.scale(self.total(value, smaller, long, depth), repeats)
        if not long:
            return value
        if _is(value, torch.add) and depth < MAX_DEPTH:
            terms = self._terms(value, 1.0)
            if self._distributes(terms, shape, long):
                return self.add(*(self.total(term, shape, long, depth + 1) for term in terms))
        core, outside = self._factor_out(value, shape, long, depth)
        if outside:
            result = self.total(core, shape, long, depth + 1)
            for function, other in outside:
                if function is torch.where:
                    result = self.pointwise(function, (other, result, 0.0), result.dtype)
                else:
                    result = self.product(function, result, other)
            return result
        return self.reduce(torch.sum, value, shape, long)

    def reduce(self, function: Any, value: Value, shape: Shape, axes: Sequence[int]) -> Value:
        """Reduce over those of `axes` along which the value does not repeat, keeping them."""
        offset = len(shape) - len(value.shape)
        own = tuple(axis - offset for axis in _long_axes(value, shape, axes))
        if not own:
            return value
        if isinstance(value, Tensor):
            return function(value, own, True)
        kept = tuple(1 if i in own else n for i, n in enumerate(value.shape))
        if own == tuple(range(len(own))):
            return self.emit(function, (value, own), kept[len(own) :], value.dtype)
        return self.emit(function, (value, own, True), kept, value.dtype)

    def exp(self, value: Value) -> Value:
        if size(value) < LARGE_EXPONENTIAL:
            return self.pointwise(torch.exp, (value,), value.dtype)
        return self.pointwise(torch.exp2, (self.scale(value, math.log2(math.e)),), value.dtype)

    def _terms(self, step: Any, factor: float) -> tuple[Value, Value]:
        a, b = self._operands[step]
        return self.scale(a, factor), self.scale(b, factor * step.kwargs.get("alpha", 1.0))

    def _distributes(self, terms: Sequence[Value], shape: Shape, axes: Sequence[int]) -> bool:
        """Whether summing two terms separately is cheaper, as one has a constant part on `axes`."""
        if any(len(_long_axes(term, shape, axes)) < len(axes) for term in terms):
            return True
        # A sum over all axes is a log density, whose terms may cancel. Accuracy matters more there,
        # so it is split only if both terms have a factor to take out.
        partial = any(n > 1 for axis, n in enumerate(shape) if axis not in axes)
        factored = [self._factor_out(self.unscaled(term)[0], shape, axes, 0)[1] for term in terms]
        return any(factored) if partial else all(factored)

    def _factor_out(
        self, value: Value, shape: Shape, axes: Sequence[int], depth: int
    ) -> tuple[Value, list[tuple[Any, Value]]]:
        """Split a product into what varies along `axes`, and the factors that do not."""
        inner, factor = self.unscaled(value)
        if factor != 1:
            core, outside = self._factor_out(inner, shape, axes, depth)
            return core, [*outside, (torch.mul, torch.tensor(factor, dtype=value.dtype))]
        if _is(value, torch.where) and depth <= MAX_DEPTH:
            condition, a, b = self._operands[value]
            if filling(b) == 0 and not _long_axes(condition, shape, axes):
                core, outside = self._factor_out(a, shape, axes, depth + 1)
                return core, [*outside, (torch.where, condition)]
        if not _is(value, torch.mul, torch.div) or value not in self._operands or depth > MAX_DEPTH:
            return value, []
        assert isinstance(value, Call)
        a, b = self._operands[value]
        if value.function is torch.mul and not _long_axes(a, shape, axes):
            a, b = b, a
        if not _long_axes(b, shape, axes):
            core, outside = self._factor_out(a, shape, axes, depth + 1)
            return core, [*outside, (value.function, b)]
        if value.function is torch.div:
            return value, []
        (a, left), (b, right) = (self._factor_out(v, shape, axes, depth + 1) for v in (a, b))
        return (self.product(torch.mul, a, b), left + right) if left or right else (value, [])


def _long_axes(value: Value, shape: Shape, axes: Sequence[int]) -> tuple[int, ...]:
    """Return those of `axes` along which a value, of this shape in the model, does not repeat."""
    offset = len(shape) - len(value.shape)
    return tuple(axis for axis in axes if axis >= offset and value.shape[axis - offset] != 1)


def _moderate(factor: float) -> bool:
    """Whether a factor can be moved past other steps with no risk of overflow."""
    return 1e-4 <= abs(factor) <= 1e4


def filling(value: Value) -> float | None:
    """Return the value of a constant whose elements are all equal, or else None."""
    if not isinstance(value, Tensor) or not value.numel():
        return None
    if value.numel() == 1:
        return float(value)
    first = value[(0,) * value.dim()]
    return float(first) if (value == first).all() else None


def _key(item: Any) -> Any:
    if isinstance(item, Call):
        return item
    if isinstance(item, Tensor):
        if item.numel() > SMALL_CONSTANT or item.layout != torch.strided:
            return id(item)
        return item.dtype, item.shape, repr(item.tolist())
    return (type(item), repr(item)) if isinstance(item, bool | int | float) else item
