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


def matrix_exp(tape: Tape, a: Addresses, is_block: bool, dtype: torch.dtype) -> Addresses:
    """Return the exponential of (..., n, n), to the precision of `dtype`.

    With `is_block` the matrix is [[A, G], [0, A]], as in the backward pass. All its powers have
    that form too, so only their top halves are computed.
    """
    (terms, squarings), width = SCHEDULES[dtype], a.shape[-1]
    height = width // 2 if is_block else width
    top = a.reshape(-1, width, width)[:, :height]
    scaled = tape.map(NUMBERS["mul"], top, tape.constant(0.5**squarings))
    power = _series_without_one(tape, scaled, terms, torch.finfo(dtype).eps).copy()
    own, diagonal = np.arange(height), np.eye(height, width, dtype=bool)
    others = np.nonzero(~diagonal[:, :height])[1].reshape(height, height - 1).T
    excess = power[:, diagonal].ravel()
    power[:, diagonal] = tape.map(NUMBERS["add"], excess, tape.constant(1.0)).reshape(-1, height)
    for _ in range(squarings):
        entries = power[:, diagonal].ravel()
        pairs = [part.ravel() for k in others for part in (power[:, own, k], power[:, k, own])]
        excess = tape.map(_excess_of_square, excess, entries, *pairs)
        entries = tape.map(_diagonal_of_square, excess, entries, *pairs)
        power = _product(tape, power, power, ~diagonal)
        power[:, diagonal] = entries.reshape(-1, height)
    if is_block:
        bottom = np.broadcast_to(tape.constant(0.0), power.shape).copy()
        bottom[..., height:] = power[..., :height]
        power = tape.of_one_kind(np.concatenate([power, bottom], 1))
    return power.reshape(a.shape)


def _series_without_one(tape: Tape, x: Addresses, terms: int, eps: float) -> Addresses:
    """Return exp(x) − I for (batch, height, width), or NaN where the series has not converged."""
    everywhere, power, total = np.ones(x.shape[1:], dtype=bool), x, x
    for k in range(2, terms + 1):
        power = _product(tape, power, x, everywhere)
        total = tape.map(NUMBERS["add"], total, power, tape.constant(1 / math.factorial(k)))
    first, last = (
        tape.reduce(NUMBERS["maximum"], 0.0, tape.map(abs, each), (1, 2)) for each in (x, power)
    )
    return tape.map(_if_converged, total, first, last, tape.constant(eps * math.factorial(terms)))


def _product(tape: Tape, a: Addresses, b: Addresses, wanted: np.ndarray) -> Addresses:
    """Multiply whole matrices, or top halves of blocks. Entries not `wanted` are left as in `a`."""
    result, (height, width) = a.copy(), wanted.shape
    for start in range(0, width, height):
        rows, columns = np.nonzero(wanted[:, start : start + height])
        pairs = [(a[:, rows, k], b[:, k, start + columns]) for k in range(height)]
        if start:  # The top right of [[A, G], [0, A]] [[B, H], [0, B]] is A H + G B.
            pairs += [(a[:, rows, start + k], b[:, k, columns]) for k in range(height)]
        products = tape.map(dot, *(factor.ravel() for pair in pairs for factor in pair))
        result[:, rows, start + columns] = products.reshape(len(a), -1)
    return result


def _if_converged(total: Lanes, first: Lanes, last: Lanes, ratio: Lanes) -> Lanes:
    return (last > first * ratio).choose(math.nan, total)


def _excess_of_square(excess: Lanes, entry: Lanes, *pairs: Lanes) -> Lanes:
    own = (entry > NEAR_ONE).choose(excess * (excess + 2), entry.times_plus(entry, -1))
    return own + dot(*pairs)


def _diagonal_of_square(excess: Lanes, entry: Lanes, *pairs: Lanes) -> Lanes:
    """`excess` is that of the square, and `entry` is not."""
    return (excess > NEAR_ONE - 1).choose(excess + 1, dot(entry, entry, *pairs))
