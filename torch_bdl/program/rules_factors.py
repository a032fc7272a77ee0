"""Rules for the Cholesky factors, triangular systems and exponentials of small matrices.

They make steps that can be compiled to machine code. Larger matrices use torch's batched routines.
"""

import math
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.algebra import Value, filling
from torch_bdl.program.lower import CHOLESKY_STATUS, Lowering, is_floating, rule
from torch_bdl.program.nodes import Node
from torch_bdl.program.program import Call

# Up to this order a triangular system is solved by elementwise steps, even without machine code.
SMALL_SYSTEM = 6
# Limits on the matrix order and the multiplications per row. They keep the machine code small.
MAX_ORDER, MAX_MULTIPLICATIONS = 32, 2**17
# The same for an exponential, which takes about `EXPONENTIAL_PRODUCTS` matrix products. Its
# backward pass is an exponential of twice the order.
MAX_EXPONENTIAL_ORDER, MAX_EXPONENTIAL_MULTIPLICATIONS = 12, 2**22
EXPONENTIAL_PRODUCTS = 42


@rule("linalg_cholesky_ex")
def _factorise(low: Lowering, node: Node, a: Node, upper: bool = False, **_: Any) -> Value | None:
    if upper or not _is_small(a, a):
        return None
    return low.emit(_cholesky, (low.whole(a),), a.shape, a.dtype)


def _cholesky(a: Tensor) -> Tensor:
    """Factorise (..., n, n, rows). From the column at which that fails, the result is NaN."""
    factor, status = torch.linalg.cholesky_ex(a.movedim(-1, 0))
    status, columns = status[..., None, None], torch.arange(1, a.shape[-2] + 1, device=a.device)
    failed = (status > 0) & (columns >= status) & (columns <= columns.unsqueeze(1))
    return factor.masked_fill(failed, math.nan).movedim(0, -1).contiguous()


@rule(CHOLESKY_STATUS)
def _status(low: Lowering, node: Node, factor: Call) -> Value:
    """LAPACK's status: 0, or the number of the first column that failed."""

    def status(factor: Tensor) -> Tensor:
        good_columns = (factor.diagonal(0, -3, -2) > 0).cumprod(-1).sum(-1)
        return ((good_columns + 1) % (factor.shape[-2] + 1)).to(node.dtype)

    return low.like(node, status, factor)


@rule("eq")
def _succeeded(low: Lowering, node: Node, a: Any, b: Any) -> Value | None:
    """Compute `status == 0` from the factor's last entry, a form that machine code supports."""
    if not (isinstance(a, Node) and a.op is getitem and isinstance(b, int) and b == 0):
        return None
    factor = low.values[a.args[0]]
    if a.args[1] != 1 or not (isinstance(factor, Call) and factor.function is _cholesky):
        return None
    last = factor.shape[-1] - 1
    corner = _slice(low, _slice(low, factor, -1, last), -2, last)
    return low.pointwise(torch.gt, (low.reshape(corner, node.shape), 0), torch.bool)


@rule("linalg_solve_triangular")
def _solve(
    low: Lowering,
    node: Node,
    a: Any,
    b: Any,
    *,
    upper: bool,
    left: bool = True,
    unitriangular: bool = False,
) -> Value | None:
    order = a.shape[-1]
    if not is_floating(node) or 0 in node.shape:
        return None
    if order > SMALL_SYSTEM and not _is_small(a, node):
        return None
    matrix, known, shape = low.whole(a), low.whole(b), tuple(node.shape)
    if not left:  # X A = B is Aᵀ Xᵀ = Bᵀ.
        matrix, known, upper = _transposed(low, matrix), _transposed(low, known), not upper
        shape = (*shape[:-2], shape[-1], shape[-2])
    if order <= SMALL_SYSTEM:
        solved = _substitute(low, matrix, known, shape, upper, unitriangular)
    else:
        matrix, known = low.full(matrix, (*shape[:-1], order)), low.full(known, shape)
        solved = low.emit(_triangular, (matrix, known, upper, unitriangular), shape, node.dtype)
    return solved if left else _transposed(low, solved)


@rule("cholesky_solve")
def _solve_twice(low: Lowering, node: Node, b: Any, a: Any, upper: bool = False) -> Value | None:
    if not _is_small(a, node):
        return None
    factor = low.full(low.value(a), (*node.shape[:-1], a.shape[-1]))
    return low.like(node, _cholesky_solve, factor, low.full(low.value(b), node.shape), upper)


@rule("cholesky_inverse")
def _invert(low: Lowering, node: Node, factor: Node, upper: bool = False) -> Value | None:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=low.device)
    return _solve_twice(low, node, identity, factor, upper)


def _cholesky_solve(factor: Tensor, b: Tensor, upper: bool) -> Tensor:
    solved = b.movedim(-1, 0).cholesky_solve(factor.movedim(-1, 0), upper)
    return solved.movedim(0, -1).contiguous()


def _triangular(a: Tensor, b: Tensor, upper: bool, unit: bool) -> Tensor:
    """Solve (..., n, n, rows) times X = (..., n, k, rows)."""
    a, b = a.movedim(-1, 0), b.movedim(-1, 0)
    solved = torch.linalg.solve_triangular(a, b, upper=upper, unitriangular=unit)
    return solved.movedim(0, -1).contiguous()


def _substitute(
    low: Lowering, matrix: Call, known: Call, shape: tuple[int, ...], upper: bool, unit: bool
) -> Call:
    order, solved = shape[-2], dict[int, Value]()
    for i in reversed(range(order)) if upper else range(order):
        row = _slice(low, matrix, -2, i)
        rest: Value = _slice(low, known, -2, i)
        for j, x in solved.items():
            rest = low.add(rest, low.scale(low.product(torch.mul, _slice(low, row, -1, j), x), -1))
        solved[i] = rest if unit else low.product(torch.div, rest, _slice(low, row, -1, i))
    parts = [low.full(solved[i], (*shape[:-2], 1, shape[-1])) for i in range(order)]
    return low.emit(torch.cat, (parts, len(shape) - 2), shape, known.dtype)


@rule("linalg_matrix_exp")
def _exponentiate(low: Lowering, node: Node, a: Node) -> Value | None:
    order = a.shape[-1]
    multiplications = EXPONENTIAL_PRODUCTS * order * math.prod(a.shape)
    if a.dtype not in (torch.float32, torch.float64) or order > MAX_EXPONENTIAL_ORDER:
        return None
    if order == 1:
        return low.exp(low.value(a))
    if not 0 < multiplications <= MAX_EXPONENTIAL_MULTIPLICATIONS:
        return None
    step = low.like(node, _matrix_exp, low.whole(a), _is_block(low, a))
    step.effort = multiplications
    return step


def _is_block(low: Lowering, a: Node) -> bool:
    """Whether a matrix was joined as [[A, G], [0, A]], from square parts larger than 1 × 1."""

    def halves(item: Any, axis: int) -> Any:
        is_joined = isinstance(item, Node) and item.name == "cat" and item.args[1:] == (axis,)
        if is_joined and len(parts := item.args[0]) == 2 and parts[0].shape == parts[1].shape:
            return parts
        return None, None

    (first, _), (zeros, last) = (halves(row, -1) for row in halves(a, -2))
    if first is None or zeros is None or first.shape[-1] == 1:
        return False
    return filling(low.value(zeros)) == 0 and low.value(first) is low.value(last)


def _matrix_exp(a: Tensor, is_block: bool) -> Tensor:
    """Return the exponential of (..., n, n, rows). Only machine code uses `is_block`."""
    return torch.linalg.matrix_exp(a.movedim(-1, 0).contiguous()).movedim(0, -1).contiguous()


def _is_small(matrix: Node | Tensor, result: Node) -> bool:
    order = matrix.shape[-1]
    plain = matrix.dtype in (torch.float32, torch.float64)
    return (
        plain and order <= MAX_ORDER and 0 < order * math.prod(result.shape) <= MAX_MULTIPLICATIONS
    )


def _slice(low: Lowering, value: Call, axis: int, index: int) -> Call:
    axis += len(value.shape)
    shape = tuple(1 if i == axis else n for i, n in enumerate(value.shape))
    return low.emit(
        torch.ops.aten.slice.Tensor, (value, axis, index, index + 1), shape, value.dtype
    )


def _transposed(low: Lowering, value: Call) -> Call:
    *batch, height, width = value.shape
    axes = *range(len(batch)), len(batch) + 1, len(batch), len(batch) + 2
    return low.emit(torch.permute, (value, axes), (*batch, width, height), value.dtype)
