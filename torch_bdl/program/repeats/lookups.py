"""Find the lookups in a program, and do the steps that follow them on their tables."""

import math
import sys
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bdl.program.algebra import Algebra, Shape, Value, size
from torch_bdl.program.nodes import map_leaves
from torch_bdl.program.program import ROWS, Call
from torch_bdl.program.repeats.groups import Grouper, Groups, Span, constant_sums, spans_of

aten = torch.ops.aten

# A table is used only if it is at least this many times smaller than the tensor.
SAVING = 2
INDEXING = {torch.index_select, aten.index.Tensor}
VIEWS = {torch.reshape, torch.permute, aten.select.int, aten.slice.Tensor}


class Lookup(NamedTuple):
    """A tensor whose table is the elements of `source` at `places`."""

    source: Value
    places: Tensor
    span: Span
    groups: Groups


class Lookups(Algebra):
    """Each `on_` method returns a step's value in a cheaper form, or None if it knows none."""

    def __init__(self, source: Call, device: torch.device) -> None:
        super().__init__(source.shape, source.dtype, device)
        self.steps = [source]
        self.grouper = Grouper(device)
        self.lookups: dict[Value, Lookup] = {}
        self.max_table = sys.maxsize  # the most elements that a new table may have
        self._along: dict[tuple[Value, Span], Lookup] = {}
        self._without_rows: dict[Tensor, Tensor] = {}
        self._taken: dict[tuple[Value, Shape, bytes], Value] = {}

    def on_move(self, step: Call) -> Value | None:
        """Handle a step that only picks or moves elements, by running it on their places."""
        x, *arguments = step.args
        if step.inputs != [x] or not (step.function in INDEXING or x in self.lookups):
            return None
        if step.function in VIEWS and 4 * size(step) < size(x):  # There may be one for each slice.
            return None
        source, places = self.places_of(x)
        arguments = map_leaves(lambda item: 1 if item is ROWS else item, arguments)
        places = step.function(places.unsqueeze(-1), *arguments).squeeze(-1)
        if lookup := self.smallest_lookup(source, places):
            return self.register(step, lookup)
        return self.take(source, places) if x in self.lookups else None

    def on_elementwise(self, step: Call) -> Value | None:
        operands = self.operands(step)
        tensors = [operand for operand in operands if isinstance(operand, Value)]
        known = [self.lookups[t].span for t in sorted(tensors, key=size) if t in self.lookups]
        known = [span for span in known if span.slices_in(step.shape) == span.slices]
        for span in known[-1:] or spans_of(step.shape):
            long = [tensor for tensor in tensors if span.slices_in(tensor.shape) > 1]
            if not all(self.may_repeat(tensor, span) for tensor in long):
                continue
            lookups = {tensor: self.along(tensor, span) for tensor in long}
            groups = reduce(self.grouper.joint, (lookup.groups for lookup in lookups.values()))
            elements = math.prod(span.table_shape(step.shape, len(groups)))
            if SAVING * len(groups) <= span.slices and elements <= self.max_table:
                tables = [self.table(lookups[x], groups) if x in lookups else x for x in operands]
                table = self.pointwise(step.function, tables, step.dtype, **step.kwargs)
                return self.register_table(step, table, span, groups)
        return None

    def on_reduction(self, step: Call) -> Value | None:
        """Reduce each slice of a lookup, or all its slices if their number does not matter."""
        x, axes = step.args[0], reduced_axes(step)
        if (lookup := self.lookups.get(x)) is None:
            return None
        within = math.prod(x.shape[axis] for axis in axes if axis in lookup.span.axes)
        if within != 1 and (within != lookup.span.slices or step.function is torch.sum):
            return None
        table = self.reduced(step.function, self.table(lookup, lookup.groups), axes)
        return self.register_table(step, table, *lookup[2:]) if within == 1 else table

    def on_constant_product(self, step: Call) -> Value | None:
        """Multiply by a matrix (m, k) without its repeated rows, or the other factor's."""
        matrix, x = step.args
        if matrix.dim() != 2:
            return None
        lookup, rows = self.lookups.get(x), self.grouper.equal(matrix, 0)
        if lookup and lookup.span == Span((x.shape[0],), -2):
            matrix = constant_sums(matrix, 1, lookup.groups.labels, len(lookup.groups))
            x = self.table(lookup, lookup.groups)
        elif SAVING * len(rows) > len(matrix):
            return None
        shape = len(rows), step.shape[1]
        table = self.emit(step.function, (matrix[rows.firsts], x), shape, step.dtype)
        table.effort = step.effort * len(rows) * x.shape[0] // step.args[0].numel()
        return self.register_table(step, table, Span((len(matrix),), -2), rows)

    def operands(self, step: Call) -> list[Any]:
        """Return an elementwise step's arguments, with no axis for the rows in its constants."""
        for item in step.args:
            if isinstance(item, Tensor) and item not in self._without_rows:
                self._without_rows[item] = item.squeeze(-1)
        return [self._without_rows.get(item, item) for item in step.args]

    def may_repeat(self, value: Value, span: Span) -> bool:
        if isinstance(value, Tensor) or value in self.lookups:
            return True
        return span.slices_in(value.shape) < span.slices

    def places_of(self, value: Value) -> tuple[Value, Tensor]:
        """Return the tensor that a value's elements come from, and their places in it."""
        if lookup := self.lookups.get(value):
            places = lookup.places.index_select(lookup.span.axis, lookup.groups.labels)
            return lookup.source, places.reshape(value.shape)
        if isinstance(value, Call) and value.function is Tensor.expand:
            source, places = self.places_of(self.operands(value)[0])
            return source, places.expand(value.shape)
        return value, self.own_places(value.shape)

    def own_places(self, shape: Shape) -> Tensor:
        return torch.arange(math.prod(shape), device=self.device).view(shape)

    def along(self, value: Value, span: Span) -> Lookup:
        """Return any value as a lookup along this span. At worst each slice is its own group."""
        if (lookup := self.lookups.get(value)) and lookup.span == span:
            return lookup
        if (value, span) not in self._along:
            source, places = self.places_of(value)
            if span.slices_in(value.shape) == 1:
                places = places.reshape(span.table_shape(value.shape, 1))
                lookup = Lookup(source, places, span, self.grouper.single(span.slices))
            else:
                lookup = self._lookup(source, places, span)
            self._along[value, span] = lookup
        return self._along[value, span]

    def smallest_lookup(self, source: Value, places: Tensor) -> Lookup | None:
        """Return the lookup with the smallest table, if that is small enough to use."""
        lookups = [self._lookup(source, places, span) for span in spans_of(places.shape)]
        useful = [each for each in lookups if SAVING * len(each.groups) <= each.span.slices]
        return min(useful, key=lambda lookup: lookup.places.numel(), default=None)

    def _lookup(self, source: Value, places: Tensor, span: Span) -> Lookup:
        places = span.flatten(places)
        contents = source.take(places) if isinstance(source, Tensor) else places
        groups = self.grouper.equal(contents, span.axis)
        return Lookup(source, places.index_select(span.axis, groups.firsts), span, groups)

    def table(self, lookup: Lookup, groups: Groups) -> Value:
        """Return a lookup's table for these groups, which are its own or parts of them."""
        slices = lookup.groups.labels[groups.firsts]
        return self.take(lookup.source, lookup.places.index_select(lookup.span.axis, slices))

    def take(self, source: Value, places: Tensor) -> Value:
        key = source, tuple(places.shape), places.cpu().numpy().tobytes()
        if key not in self._taken:
            flat, index = self.reshape(source, (size(source),)), places.reshape(-1)
            self._taken[key] = self.reshape(self.picked(flat, -1, index), tuple(places.shape))
        return self._taken[key]

    def picked(self, value: Value, axis: int, index: Tensor) -> Value:
        """Return `index_select` of a value, along an axis that counts from the end."""
        if isinstance(value, Tensor):
            return value.index_select(axis, index)
        if torch.equal(index, self.own_places((value.shape[axis],))):
            return value
        shape = Span((value.shape[axis],), axis).table_shape(value.shape, len(index))
        return self.emit(torch.index_select, (value, axis + len(shape), index), shape, value.dtype)

    def full(self, value: Value, shape: Shape) -> Call:
        """Also drop leading axes of length 1 that `shape` does not have."""
        extra = max(0, len(value.shape) - len(shape))
        return super().full(self.reshape(value, tuple(value.shape[extra:])), shape)

    def reduced(self, function: Any, value: Value, axes: list[int]) -> Value:
        """Reduce along axes that count from the end. The result broadcasts with the value."""
        rank = len(value.shape)
        return self.reduce(function, value, value.shape, [a + rank for a in axes if a >= -rank])

    def register_table(self, step: Call, table: Value, span: Span, groups: Groups) -> Value:
        places = self.own_places(span.table_shape(step.shape, len(groups)))
        return self.register(step, Lookup(table, places, span, groups))

    def register(self, step: Call, lookup: Lookup) -> Value:
        """Note that a step is this lookup. Return its whole value, for steps that need that."""
        if SAVING * len(lookup.groups) <= lookup.span.slices:
            self.lookups[step] = lookup
        table = self.table(lookup, lookup.groups)
        return self.picked(self.full(table, table.shape), lookup.span.axis, lookup.groups.labels)


def reduced_axes(step: Call) -> list[int]:
    """Return the axes that a reduction runs along, counted from the end."""
    x, axes = step.args[:2]
    return [axis - len(x.shape) for axis in axes]
