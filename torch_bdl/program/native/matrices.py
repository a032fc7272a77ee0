"""Products, Cholesky factors and triangular systems of small matrices, on a tape."""

import math
from functools import partial, reduce

import numpy as np

from torch_bdl.program.native.functions import NUMBERS, dot
from torch_bdl.program.native.lanes import Lanes
from torch_bdl.program.native.products import in_blocks
from torch_bdl.program.native.tape import Addresses, Tape

# One instruction does this many of a product's multiplications.
TERMS = 8
# A long product is summed in parts of this many terms, which fit in the cache and round less.
CACHED_TERMS = 256


def product(tape: Tape, a: Addresses, b: Addresses) -> Addresses:
    """Multiply (..., m, k) by (..., k, n)."""
    factors = a[..., None], b[..., None, :, :]
    length, sums = b.shape[-2], []
    whole = length - length % TERMS
    for start, stop, count in ((0, whole, TERMS), (whole, length, length - whole)):
        if start < stop:
            pairs = (f[..., start + i : stop : count, :] for i in range(count) for f in factors)
            parts = tape.map(dot, *pairs)
            sums.append(tape.reduce(NUMBERS["add"], 0.0, parts, (parts.ndim - 2,))[..., 0, :])
    return reduce(partial(tape.map, NUMBERS["add"]), sums)


def constant_product(tape: Tape, a: np.ndarray, b: Addresses) -> Addresses:
    """Multiply a constant matrix (m, k) by varying values (k, n)."""
    sums = []
    for start in range(0, len(b), CACHED_TERMS):
        terms = slice(start, start + CACHED_TERMS)
        matrix = tape.constant(in_blocks(a[:, terms]))
        sums.append(np.stack([tape.product(matrix, x)[: len(a)] for x in b[terms].T], 1))
    return tape.reduce(NUMBERS["add"], 0.0, np.stack(sums), (0,))[0]


def cholesky(tape: Tape, a: Addresses) -> Addresses:
    """Factorise (..., n, n) column by column. A pivot that is not positive spreads NaN."""
    factor = np.broadcast_to(tape.constant(0.0), a.shape).copy()
    for j in range(a.shape[-1]):
        column = a[..., j:, j, None]
        if j:
            known = product(tape, factor[..., j:, :j], factor[..., j, :j, None])
            column = tape.map(NUMBERS["sub"], column, known)
        factor[..., j:, j, None] = tape.map(_over_root, column, column[..., :1, :])
    return tape.of_one_kind(factor)


def solve_triangular(tape: Tape, a: Addresses, b: Addresses, upper: bool, unit: bool) -> Addresses:
    """Solve A X = B by substitution, for shapes (..., n, n) and (..., n, k)."""
    if upper:
        flipped = solve_triangular(tape, a[..., ::-1, ::-1], b[..., ::-1, :], False, unit)
        return flipped[..., ::-1, :]
    solved = b.copy()
    for i in range(a.shape[-1]):
        row = b[..., i, None, :]
        if i:
            known = product(tape, a[..., i, None, :i], solved[..., :i, :])
            row = tape.map(NUMBERS["sub"], row, known)
        pivot = tape.constant(1.0) if unit else a[..., i, i, None, None]
        solved[..., i, None, :] = tape.map(NUMBERS["div"], row, pivot)
    return solved


def cholesky_solve(tape: Tape, factor: Addresses, b: Addresses, upper: bool) -> Addresses:
    """Solve L Lᵀ X = B, given L or, with `upper`, its transpose."""
    lower = factor.swapaxes(-1, -2) if upper else factor
    halfway = solve_triangular(tape, lower, b, upper=False, unit=False)
    return solve_triangular(tape, lower.swapaxes(-1, -2), halfway, upper=True, unit=False)


def _over_root(x: Lanes, pivot: Lanes) -> Lanes:
    return x / (pivot > 0).choose(pivot.call("sqrt"), math.nan)
