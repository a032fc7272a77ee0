"""Convert between coordinates and blocks. A block is the coordinates of one parameter."""

from collections.abc import Sequence

import torch
from torch import Tensor


def mean_squares(values: Tensor, sizes: Sequence[int]) -> Tensor:
    """Average the squares of values (particles, dim) in each block, to (particles, blocks)."""
    norms = [torch.linalg.vector_norm(block, dim=1) for block in values.split(list(sizes), 1)]
    return torch.stack(norms, 1).square() / values.new_tensor(sizes)


def spread(values: Tensor, sizes: Sequence[int]) -> Tensor:
    """Give each coordinate its block's value: from (particles, blocks) to (particles, dim)."""
    columns = zip(values.split(1, 1), sizes, strict=True)
    return torch.cat([column.expand(-1, size) for column, size in columns], 1)
