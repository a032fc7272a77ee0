"""Sort the slices of a constant tensor into groups of equal ones."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bdl.program.algebra import Shape


class Span(NamedTuple):
    """Adjacent axes with these lengths. The last is `axis`, which counts from the end."""

    lengths: Shape
    axis: int

    @property
    def slices(self) -> int:
        return math.prod(self.lengths)

    @property
    def axes(self) -> range:
        return range(self.axis + 1 - len(self.lengths), self.axis + 1)

    def slices_in(self, shape: Shape) -> int:
        """Return how many slices a tensor has before it is broadcast along the span."""
        return math.prod(shape[axis] for axis in self.axes if -axis <= len(shape))

    def table_shape(self, shape: Shape, groups: int) -> Shape:
        """Return the shape with the groups along `axis`, and 1 for the span's other axes."""
        return self._replaced(shape, (1,) * (len(self.lengths) - 1) + (groups,))

    def flatten(self, tensor: Tensor) -> Tensor:
        """Broadcast a tensor along the span, and put all its slices along `axis`."""
        whole = tensor.expand(self._replaced(tensor.shape, self.lengths))
        return whole.reshape(self.table_shape(tensor.shape, self.slices))

    def _replaced(self, shape: Shape, lengths: Shape) -> Shape:
        result = [1] * (-self.axes[0] - len(shape)) + list(shape)
        for axis, length in zip(self.axes, lengths, strict=True):
            result[axis] = length
        return tuple(result)


def spans_of(shape: Shape) -> list[Span]:
    """Return each axis, the longest first, and then all before the last as one span."""
    long = [axis for axis in range(-len(shape), 0) if shape[axis] > 1]
    spans = [Span((shape[axis],), axis) for axis in sorted(long, key=lambda axis: -shape[axis])]
    if len(long) > 2:
        spans.append(Span(tuple(shape[long[0] : long[-2] + 1]), long[-2]))
    return spans


@dataclass(eq=False)
class Groups:
    """Groups of slices, numbered in the order in which they first appear."""

    labels: Tensor  # the group of each slice
    firsts: Tensor  # the first slice of each group
    counts: Tensor  # the number of slices in each group

    def __len__(self) -> int:
        return len(self.firsts)


def constant_sums(tensor: Tensor, axis: int, labels: Tensor, groups: int) -> Tensor:
    """Add up a constant's slices by their labels, in float64."""
    terms = tensor.cpu().double().movedim(axis, 0)
    sums = terms.new_zeros(groups, *terms.shape[1:]).index_add(0, labels.cpu(), terms)
    return sums.movedim(0, axis).to(tensor).contiguous()


class Grouper:
    """Makes groups. Equal groups are one object, so that steps which use them are shared."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._groups: dict[bytes, Groups] = {}
        self._joint: dict[tuple[Groups, Groups], Groups] = {}

    def equal(self, tensor: Tensor, axis: int) -> Groups:
        """Group the slices along one axis that are equal to the last bit."""
        flat = tensor.detach().movedim(axis, 0).reshape(-1).cpu().contiguous()
        as_bytes = flat.view(torch.uint8).numpy()
        slices = as_bytes.view(f"V{len(as_bytes) // tensor.shape[axis]}").tolist()
        numbers = {content: number for number, content in enumerate(dict.fromkeys(slices))}
        return self._labelled(np.fromiter(map(numbers.get, slices), np.int64))

    def single(self, slices: int) -> Groups:
        """Put all the slices in one group."""
        return self._labelled(np.zeros(slices, np.int64))

    def joint(self, a: Groups, b: Groups) -> Groups:
        """Group the slices that are together in both `a` and `b`."""
        if (a, b) not in self._joint:
            self._joint[a, b] = a if a is b else self.equal(a.labels * len(b) + b.labels, 0)
        return self._joint[a, b]

    def _labelled(self, labels: np.ndarray) -> Groups:
        if (key := labels.tobytes()) not in self._groups:
            _, firsts, counts = np.unique(labels, return_index=True, return_counts=True)
            parts = (torch.as_tensor(part, device=self.device) for part in (labels, firsts, counts))
            self._groups[key] = Groups(*parts)
        return self._groups[key]
