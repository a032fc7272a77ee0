"""Cumulative sums and products on a tape.

Torch accumulates them in float64. To be as accurate, a long one here finds the exact rounding error
of each step, and corrects the result by the cumulative sum of those errors.
"""

import math

import numpy as np

from torch_bdl.program.native.functions import NUMBERS
from torch_bdl.program.native.lanes import Lanes
from torch_bdl.program.native.tape import Addresses, Function, Tape

# Up to this length the rounding errors are too small to need a correction.
SHORT_SCAN = 64


def cumsum(tape: Tape, x: Addresses, axis: int) -> Addresses:
    sums = tape.scan(NUMBERS["add"], 0.0, x, axis)
    if x.shape[axis] <= SHORT_SCAN:
        return sums
    return tape.map(NUMBERS["add"], sums, _errors(tape, _error_of_sum, sums, x, axis))


def cumprod(tape: Tape, x: Addresses, axis: int) -> Addresses:
    products = tape.scan(NUMBERS["mul"], 1.0, x, axis)
    if x.shape[axis] <= SHORT_SCAN:
        return products
    return tape.map(_corrected, products, _errors(tape, _error_of_product, products, x, axis))


def _errors(tape: Tape, error: Function, results: Addresses, x: Addresses, axis: int) -> Addresses:
    """Return the cumulative sum of error(the result before a step, its input, its result)."""
    before, after = np.delete(results, -1, axis), np.delete(results, 0, axis)
    inputs = np.delete(x, 0, axis)
    sums = tape.scan(NUMBERS["add"], 0.0, tape.map(error, before, inputs, after), axis)
    first = np.broadcast_to(tape.constant(0.0), x.take([0], axis).shape)
    return tape.of_one_kind(np.concatenate([first, sums], axis))


def _error_of_sum(a: Lanes, b: Lanes, total: Lanes) -> Lanes:
    """Return a + b − total exactly, by Knuth's two-sum."""
    added = total - a
    return _finite_or_zero((a - (total - added)) + (b - added))


def _error_of_product(a: Lanes, b: Lanes, product: Lanes) -> Lanes:
    """Return the relative error of a product."""
    return _finite_or_zero(a.call("fma", b, -product) / product)


def _corrected(product: Lanes, error: Lanes) -> Lanes:
    return product + _finite_or_zero(product * error)


def _finite_or_zero(x: Lanes) -> Lanes:
    return (abs(x) < math.inf).choose(x, 0)
