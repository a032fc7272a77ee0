"""Compute once what a program would compute for many equal slices of a tensor.

`Categorical(table[z])` copies a row of the table for each data point, normalises each copy, and
reads one entry of it. Here the table is normalised instead. Data points with equal indices and
equal data are likewise computed once, and counted.

`lookups.py` does this for the forward pass, and `sums.py` for the sums that end it and the
backward pass. Only indices and constants are compared, so the result is right for every row.

Terms (see also `torch_bdl.program`):
    span: Adjacent axes of a tensor, usually the one along which the data points lie.
    slice: The part of a tensor at one position in a span.
    group: Slices that are equal, or that are added to the same place.
    table: A tensor with one slice for each group.
    lookup: A tensor that is known as a table, and the group of each of its slices.
    places: For each element of a tensor, its position in another, flattened tensor.
"""

from collections.abc import Sequence

import torch

from torch_bdl.program.program import Call, needed_for
from torch_bdl.program.repeats.sums import Sums


def without_repeats(
    steps: Sequence[Call], outputs: Sequence[Call], device: torch.device
) -> list[Call]:
    """Return steps that give the same outputs. Some of `steps` are changed in place."""
    source, *rest = needed_for(outputs, steps)
    rewriter = Sums(source, device)
    for step in rest:
        rewriter.rewrite(step)
        rewriter.steps.append(step)
    return rewriter.steps
