"""Rules for matrix products."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.algebra import Value
from torch_bdl.program.lower import Lowering, is_floating, rule
from torch_bdl.program.nodes import Node

# A product of two varying matrices, up to this many multiplications, is quicker elementwise.
SMALL_PRODUCT = 512
# A matrix product does this many multiplications in the time of one elementwise operation.
MATMUL_SPEEDUP = 16


@rule("mm", "bmm", "mv", "dot")
def _matmul(low: Lowering, node: Node, a: Any, b: Any) -> Value | None:
    if not is_floating(node) or 0 in (*a.shape, *b.shape):
        return None
    # As (..., m, k) times (..., k, n).
    left = tuple(a.shape) if len(a.shape) > 1 else (1, *a.shape)
    right = tuple(b.shape) if len(b.shape) > 1 else (*b.shape, 1)
    *batch, m, k = left
    n = right[-1]
    if isinstance(a, Tensor) and k > 1:
        matrix = low.constant(a).reshape(left).contiguous()
        step = low.emit(
            constant_times, (matrix, low.reshape(low.whole(b), right)), (*batch, m, n), node.dtype
        )
        step.effort = math.prod(left) * n // MATMUL_SPEEDUP
        return low.reshape(step, node.shape)
    if isinstance(b, Tensor) and k > 1 and (m == 1 or m * k * n > SMALL_PRODUCT):
        matrix = low.constant(b).reshape(right).mT.contiguous()
        other = low.reshape(low.whole(a), left)
        if m == 1:
            other = low.reshape(other, (*batch, k, 1))
            step = low.emit(constant_times, (matrix, other), (*batch, n, 1), node.dtype)
        else:
            step = low.emit(_times_constant, (matrix, other), (*batch, m, n), node.dtype)
        step.effort = math.prod(left) * n // MATMUL_SPEEDUP
        return low.reshape(step, node.shape)
    if min(m, k, n) > 1 and m * k * n > SMALL_PRODUCT:
        return low.like(node, row_by_row, low.whole(a), low.whole(b))
    terms = low.product(
        torch.mul,
        low.regroup(low.value(a), tuple(a.shape), (*batch, m, k, 1)),
        low.regroup(low.value(b), tuple(b.shape), (*batch, 1, k, n)),
    )
    total = low.total(terms, (*batch, m, k, n), (len(batch) + 1,))
    return low.regroup(total, (*batch, m, 1, n), node.shape)


def row_by_row(a: Tensor, b: Tensor) -> Tensor:
    """(..., m, k, rows) times (..., k, n, rows), as a batched product over the rows."""
    product = a.movedim(-1, 0).contiguous() @ b.movedim(-1, 0).contiguous()
    return product.movedim(0, -1).contiguous()


def constant_times(matrix: Tensor, value: Tensor) -> Tensor:
    """(..., m, k) times (..., k, n, rows), as one matrix product."""
    return (matrix @ value.flatten(-2)).unflatten(-1, value.shape[-2:])


def _times_constant(transposed: Tensor, value: Tensor) -> Tensor:
    """(..., m, k, rows) times the matrix whose transpose (..., n, k) is given."""
    return transposed.unsqueeze(-3) @ value


@rule("addmm", "addmv")
def _add_matmul(
    low: Lowering, node: Node, bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1
) -> Value | None:
    if not beta or not (isinstance(a, Node) or isinstance(b, Node)):
        return None
    product = _matmul(low, node, a, b)
    if product is None:
        return None
    return low.add(low.scale(low.value(bias), beta), low.scale(product, alpha))
