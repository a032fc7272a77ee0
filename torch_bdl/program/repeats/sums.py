"""Add up the slices of a tensor in groups, without computing the whole tensor.

A sum of lookups needs only their tables and counts. The backward pass of a lookup is such a sum
too, of a tensor that is mostly zeros, times other lookups. So the sum is done first.
"""

import math
import sys
from copy import copy
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.algebra import Shape, Value, filling, size
from torch_bdl.program.program import ROWS, Call
from torch_bdl.program.repeats.groups import Groups, Span, constant_sums, spans_of
from torch_bdl.program.repeats.lookups import INDEXING, SAVING, VIEWS, Lookups, reduced_axes
from torch_bdl.program.rules_matrix import MATMUL_SPEEDUP, constant_times, row_by_row

aten = torch.ops.aten

# A step is left as it is unless it reads or writes at least this many elements.
LARGE = 256
# A sum is moved in front of at most this many steps.
MAX_DEPTH = 24
_SCATTERS = {torch.index_add, aten.index_put.default}
_REDUCTIONS = {torch.sum, torch.amax, torch.amin, torch.all, torch.any}


class Sums(Lookups):
    """Rewrites one step at a time, in the program's order."""

    def __init__(self, source: Call, device: torch.device) -> None:
        super().__init__(source, device)
        self._originals: dict[Call, Call] = {}  # what each rewritten step was
        self._sums: dict[tuple[Any, ...], Value | None] = {}
        # For a step computed from a tensor that is mostly zeros, the size of that tensor.
        self._sparse: dict[Value, int] = {}
        self._weights: dict[tuple[Groups, int, torch.dtype], Tensor] = {}

    def rewrite(self, step: Call) -> None:
        """If the step's value has a cheaper form, make the step a view of that."""
        sizes = [size(x) for x in (step, *step.inputs)]
        if 0 in sizes or (max(sizes) < LARGE and self._sparse.keys().isdisjoint(step.inputs)):
            return
        self._note_zeros(step)
        done = len(self.steps)
        if (value := self._cheaper(step)) is not None:
            self._originals.setdefault(step, copy(step))
            step.inputs = [self.full(value, tuple(value.shape))]
            step.function, step.args = torch.reshape, (step.inputs[0], (*step.shape, ROWS))
            step.kwargs, step.effort, step.is_elementwise = {}, 0, False
        for added in self.steps[done:]:
            added.origin = step.origin

    def _note_zeros(self, step: Call) -> None:
        if _starts_at_zero(step):
            if SAVING * size(step.inputs[-1]) <= size(step):
                self._sparse[step] = size(step)
        elif step.is_elementwise or step.function in (torch.sum, torch.reshape, Tensor.expand):
            sizes = [self._sparse[x] for x in step.inputs if x in self._sparse]
            constants = [x for x in step.args if isinstance(x, Tensor) and size(x) == size(step)]
            sizes += [size(x) for x in constants if SAVING * x.count_nonzero() < size(x)]
            if sizes:
                self._sparse[step] = max(sizes)

    def _cheaper(self, step: Call) -> Value | None:
        if step.is_elementwise:
            return self.on_elementwise(step)
        if step.function in INDEXING or step.function in VIEWS:
            return self.on_move(step)
        if step.function is constant_times:
            return self.on_constant_product(step)
        if step.function is row_by_row:
            return self.on_product(step)
        if step.function in _REDUCTIONS:
            value = self.on_reduction(step)
            return self.on_sum(step) if value is None and step.function is torch.sum else value
        if scatter := self._as_scatter(step):
            return self._scattered(step.args[0], *scatter)
        return None

    def on_sum(self, step: Call) -> Value | None:
        x, axes = step.args[0], reduced_axes(step)
        for span in [self.lookups[x].span] if x in self.lookups else spans_of(x.shape):
            if all(axis in axes or x.shape[axis] == 1 for axis in span.axes):
                # The terms of a log density may cancel, so they are not summed separately.
                depth = MAX_DEPTH if size(step) > 1 else 0
                total = self._cheap_sums(x, span, self.grouper.single(span.slices), depth)
                if total is not None:
                    return self.reduced(torch.sum, total, axes)
        return None

    def on_product(self, step: Call) -> Value | None:
        """Try a product of matrices (m, k) and (k, n) as a sum of elementwise products."""
        a, b = step.args
        if len(step.shape) != 2:
            return None
        column = Call(torch.reshape, (a, (*a.shape, 1, ROWS)), {}, (*a.shape, 1), a.dtype)
        terms = Call(torch.mul, (column, b), {}, (*a.shape, b.shape[1]), a.dtype)
        terms.is_elementwise = True
        total = Call(torch.sum, (terms, (1,), True), {}, (a.shape[0], 1, b.shape[1]), a.dtype)
        view = Call(torch.reshape, (total, (*step.shape, ROWS)), {}, step.shape, a.dtype)
        # A table that is any larger would cost more than the product itself.
        self.max_table = max(size(a), size(b), size(step), size(terms) // MATMUL_SPEEDUP)
        for part in (column, terms, total, view):
            self.rewrite(part)
            self.steps.append(part)
        self.max_table = sys.maxsize
        self._originals[step] = self._originals.get(view, view)
        if view in self._sparse:
            self._sparse[step] = self._sparse[view]
        if view in self.lookups:
            self.lookups[step] = self.lookups[view]
        return view if total in self._originals else None

    def _as_scatter(self, step: Call) -> tuple[Tensor, Call] | None:
        """If a step adds terms to some elements of a tensor, return their places and the terms."""
        if not (step.dtype and step.dtype.is_floating_point):
            return None
        if step.function is torch.index_add:
            _, axis, index, terms = step.args
            places = self.own_places(step.shape).index_select(axis, index)
        elif step.function is aten.index_put.default and step.args[3]:
            _, indices, terms, _ = step.args
            places = aten.index.Tensor(self.own_places(step.shape), indices)
        else:
            return None
        if places.shape != terms.shape:
            return None
        while (original := self._originals.get(terms, terms)).function is torch.reshape:
            terms = original.args[0]
        return places.reshape(terms.shape), terms

    def _scattered(self, start: Call, places: Tensor, terms: Call) -> Value:
        """Add terms to a tensor at these places. If it saves work, first add them to each other."""
        lookup = self.smallest_lookup(start, places)
        if lookup and (sums := self._cheap_sums(terms, lookup.span, lookup.groups, MAX_DEPTH)):
            places, terms = lookup.places, sums
        flat_terms = self.reshape(self.full(terms, tuple(places.shape)), (places.numel(),))
        arguments = self.reshape(start, (size(start),)), 0, places.reshape(-1), flat_terms
        total = self.emit(torch.index_add, arguments, (size(start),), start.dtype)
        return self.reshape(total, start.shape)

    def _cheap_sums(self, x: Call, span: Span, groups: Groups, depth: int) -> Call | None:
        """Return the table of each group's sum, if that is possible without computing all of x."""
        limit = min(max(self._cost(x), self._sparse.get(x, 0)) // SAVING, self.max_table)
        step = self._originals.get(x, x)
        sums = self._sums_first(step, span, groups, limit, depth) if depth else None
        if sums is None and (lookup := self.lookups.get(x)) and lookup.span == span:
            sums = self._counted(x, span, groups)
        return None if sums is None else self.full(sums, span.table_shape(x.shape, len(groups)))

    def _cost(self, x: Value) -> int:
        return self.lookups[x].places.numel() if x in self.lookups else size(x)

    def _sums_within(
        self, x: Value, span: Span, groups: Groups, limit: int, depth: int
    ) -> Value | None:
        """Return a table of sums that needs no tensor of over `limit` elements, or else None."""
        key = x, span, groups, limit
        if key not in self._sums:
            sums, is_cheap = None, isinstance(x, Tensor) or self._cost(x) <= limit
            if isinstance(x, Call) and depth and (x in self._sparse or not is_cheap):
                sums = self._sums_first(self._originals.get(x, x), span, groups, limit, depth - 1)
            self._sums[key] = self._counted(x, span, groups) if sums is None and is_cheap else sums
        return self._sums[key]

    def _sums_first(
        self, step: Call, span: Span, groups: Groups, limit: int, depth: int
    ) -> Value | None:
        """Sum the input of a step that is linear in that input, and then apply the step."""

        def sums(x: Value, span: Span = span) -> Value | None:
            return self._sums_within(x, span, groups, limit, depth)

        function, shape = step.function, span.table_shape(step.shape, len(groups))
        if function is Tensor.expand:
            return sums(self.operands(step)[0])
        if function is torch.reshape and (inner := _same_span(span, step)):
            table = sums(step.args[0], span=inner)
            whole = inner.table_shape(step.args[0].shape, len(groups))
            return None if table is None else self.reshape(self.full(table, whole), shape)
        if function is torch.sum and not set(span.axes).intersection(reduced_axes(step)):
            table = sums(step.args[0])
            whole = span.table_shape(step.args[0].shape, len(groups))
            if table is not None:
                return self.reduced(torch.sum, self.full(table, whole), reduced_axes(step))
        if function is torch.add and step.is_elementwise:
            tables = [sums(x) for x in self.operands(step)]
            if all(table is not None for table in tables):
                return self.pointwise(function, tables, step.dtype, **step.kwargs)
        for position in sorted(_linear_in(step), key=lambda i: step.args[i] not in self._sparse):
            table = self._sums_of_factor(step, position, span, groups, limit, depth)
            if table is not None:
                return table
        if span.slices_in(step.shape) == span.slices and _starts_at_zero(step):
            scatter = self._as_scatter(step)
            if scatter and scatter[0].numel() <= limit:
                in_table = self.own_places(shape).index_select(span.axis, groups.labels)
                zeros = self._zeros(shape, step.dtype)
                return self._scattered(zeros, in_table.take(scatter[0]), scatter[1])
        return None

    def _sums_of_factor(
        self, step: Call, position: int, span: Span, groups: Groups, limit: int, depth: int
    ) -> Value | None:
        """Sum one argument of a product or a `where`, in groups within which the other is fixed."""
        operands, joint = self.operands(step), groups
        lookups = {}
        for i, other in enumerate(operands):
            if i != position and isinstance(other, Value) and span.slices_in(other.shape) > 1:
                if not self.may_repeat(other, span) or self._cost(other) > limit:
                    return None
                lookups[i] = self.along(other, span)
                joint = self.grouper.joint(joint, lookups[i].groups)
        if math.prod(span.table_shape(step.shape, len(joint))) > limit:
            return None
        if (sums := self._sums_within(operands[position], span, joint, limit, depth)) is None:
            return None
        tables = [
            self.table(lookups[i], joint) if i in lookups else x for i, x in enumerate(operands)
        ]
        tables[position] = sums
        return self._merged(self.pointwise(step.function, tables, step.dtype), span, joint, groups)

    def _counted(self, x: Value, span: Span, groups: Groups) -> Value:
        """Return the table of each group's sum. Equal slices are multiplied by their number."""
        lookup = self.along(x, span)
        joint = self.grouper.joint(groups, lookup.groups)
        table = self.table(lookup, joint)
        if len(joint) < span.slices:
            counts = joint.counts.to(x.dtype).view(span.table_shape((), len(joint)))
            counts = self._weights.setdefault((joint, span.axis, x.dtype), counts)
            table = self.pointwise(torch.mul, (table, counts), x.dtype)
        return self._merged(table, span, joint, groups)

    def _merged(self, table: Value, span: Span, parts: Groups, groups: Groups) -> Value:
        """Turn a table of sums for `parts` into one for `groups`, which are unions of them."""
        if len(parts) == len(groups):
            return table
        if len(groups) == 1:
            return self.reduced(torch.sum, table, [span.axis])
        shape, labels = span.table_shape(table.shape, len(groups)), groups.labels[parts.firsts]
        if isinstance(table, Tensor):
            return constant_sums(table, span.axis, labels, len(groups))
        arguments = self._zeros(shape, table.dtype), span.axis + len(shape), labels, table
        return self.emit(torch.index_add, arguments, shape, table.dtype)

    def _zeros(self, shape: Shape, dtype: torch.dtype) -> Call:
        return self.full(torch.zeros((), dtype=dtype, device=self.device), shape)


def _linear_in(step: Call) -> list[int]:
    """Return the positions of the arguments that an elementwise step is proportional to."""
    if not step.is_elementwise or step.kwargs:
        return []
    if step.function is torch.where:
        pairs = (1, step.args[2]), (2, step.args[1])
        positions = [i for i, other in pairs if isinstance(other, Tensor) and filling(other) == 0]
    else:
        positions = {torch.mul: [0, 1], torch.div: [0]}.get(step.function, [])
    return [i for i in positions if getattr(step.args[i], "dtype", None) == step.dtype]


def _starts_at_zero(step: Call) -> bool:
    """Whether a step writes to some elements of a tensor of zeros."""
    if step.function not in _SCATTERS:
        return False
    start = step.args[0]
    return start.function is Tensor.expand and filling(start.args[0]) == 0


def _same_span(span: Span, reshape: Call) -> Span | None:
    """Return the span of a reshape's input that has the same slices, if there is one."""

    def after(span: Span, shape: Shape) -> int:
        return math.prod(shape[len(shape) + span.axis + 1 :])

    shape = reshape.args[0].shape
    if span.slices_in(reshape.shape) == span.slices:
        for inner in spans_of(shape):
            if inner.slices == span.slices and after(inner, shape) == after(span, reshape.shape):
                return inner
    return None
