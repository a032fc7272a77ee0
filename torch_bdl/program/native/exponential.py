"""The exponential of small matrices on a tape, by scaling and squaring.

Machine code has no branch, so every matrix is scaled by the same power of 2. That leaves a diagonal
far too near to 1 to be held as a float. So its difference from 1, the "excess", is squared too, and
each entry of the diagonal is taken from whichever of the two is the more accurate.
"""

import math

import numpy as np
import torch

from torch_bdl.program.native.functions import NUMBERS, dot
from torch_bdl.program.native.lanes import Lanes
from torch_bdl.program.native.tape import Addresses, Tape

# Dtype -> the terms of the Taylor series, and the number of squarings. They cover
# matrices of norm up to about 10¹⁰ in float32 and 10¹⁴ in float64. Larger ones give NaN.
SCHEDULES = {torch.float32: (7, 36), torch.float64: (12, 50)}
# A diagonal entry above this is computed from its excess.
NEAR_ONE = 0.5


def matrix_exp(tape: Tape, a: Addresses, dtype: torch.dtype) -> Addresses:
    """Return the exponential of (..., n, n), to the precision of `dtype`."""
    (terms, squarings), order, eps = SCHEDULES[dtype], a.shape[-1], torch.finfo(dtype).eps
    scaled = tape.map(NUMBERS["mul"], a, tape.constant(0.5**squarings)).reshape(-1, order, order)
    power, diagonal = (
        _series_without_one(tape, scaled, terms, eps).copy(),
        np.eye(order, dtype=bool),
    )
    excess = power[:, diagonal].ravel()
    power[:, diagonal] = tape.map(NUMBERS["add"], excess, tape.constant(1.0)).reshape(-1, order)
    others = np.nonzero(~diagonal)[1].reshape(order, order - 1).T
    for _ in range(squarings):
        entries, own = power[:, diagonal].ravel(), np.arange(order)
        pairs = [part.ravel() for k in others for part in (power[:, own, k], power[:, k, own])]
        excess = tape.map(_excess_of_square, excess, entries, *pairs)
        entries = tape.map(_diagonal_of_square, excess, entries, *pairs)
        power[:, ~diagonal] = _product_at(tape, power, power, ~diagonal)
        power[:, diagonal] = entries.reshape(-1, order)
    return power.reshape(a.shape)


def _series_without_one(tape: Tape, x: Addresses, terms: int, eps: float) -> Addresses:
    """Return exp(x) − I for (batch, n, n), or NaN where the series has not converged."""
    everywhere, power, total = np.ones(x.shape[1:], dtype=bool), x, x
    for k in range(2, terms + 1):
        power = _product_at(tape, power, x, everywhere).reshape(x.shape)
        total = tape.map(NUMBERS["add"], total, power, tape.constant(1 / math.factorial(k)))
    first, last = (
        tape.reduce(NUMBERS["maximum"], 0.0, tape.map(abs, each), (1, 2)) for each in (x, power)
    )
    return tape.map(_if_converged, total, first, last, tape.constant(eps * math.factorial(terms)))


def _product_at(tape: Tape, a: Addresses, b: Addresses, entries: np.ndarray) -> Addresses:
    """Return these entries of the products of (batch, n, n), as (batch, entries)."""
    rows, columns = np.nonzero(entries)
    factors = [part for k in range(len(entries)) for part in (a[:, rows, k], b[:, k, columns])]
    return tape.map(dot, *(factor.ravel() for factor in factors)).reshape(len(a), -1)


def _if_converged(total: Lanes, first: Lanes, last: Lanes, ratio: Lanes) -> Lanes:
    return (last > first * ratio).choose(math.nan, total)


def _excess_of_square(excess: Lanes, entry: Lanes, *pairs: Lanes) -> Lanes:
    own = (entry > NEAR_ONE).choose(excess * (excess + 2), entry.times_plus(entry, -1))
    return own + dot(*pairs)


def _diagonal_of_square(excess: Lanes, entry: Lanes, *pairs: Lanes) -> Lanes:
    """`excess` is that of the square, and `entry` is not."""
    return (excess > NEAR_ONE - 1).choose(excess + 1, dot(entry, entry, *pairs))
