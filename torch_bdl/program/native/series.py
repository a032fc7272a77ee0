"""The exponential and the logarithm, to a few units in the last place, with no branch.

Each reduces its argument to a small range using the exponent bits, and sums a Taylor series to
the precision of the dtype.
"""

import math
from collections.abc import Callable
from itertools import count, takewhile

import numpy as np

from torch_bdl.program.native.lanes import Lanes

LOG_2 = math.log(2)
# log 2 in two parts, of which the first has so few digits that its multiples are exact.
LOG_2_HEAD, LOG_2_TAIL = 355 / 512, -2.1219444005469058277e-4


def exp(x: Lanes) -> Lanes:
    def rest(x: Lanes, n: Lanes) -> Lanes:
        return n.times_plus(-LOG_2_TAIL, n.times_plus(-LOG_2_HEAD, x))

    return _exponential(x, 1 / LOG_2, rest)


def exp2(x: Lanes) -> Lanes:
    return _exponential(x, 1.0, lambda x, n: (x - n) * LOG_2)


def expm1(x: Lanes) -> Lanes:
    return (abs(x) < LOG_2 / 2).choose(x * _expm1_over_x(x), exp(x) - 1)


def log(x: Lanes) -> Lanes:
    """With x = 2ⁿ m and m within √2 of 1, log x = n log 2 + log m."""
    numbers = x.code.numbers
    digits, bias, root = numbers.nmant, numbers.maxexp - 1, _bits(x, math.sqrt(0.5))
    subnormal = x < float(numbers.tiny)
    bits = subnormal.choose(x * 2.0**digits, x).reinterpreted() + (_bits(x, 1.0) - root)
    m = ((bits & (2**digits - 1)) + root).reinterpreted()
    n = ((bits >> digits) | _bits(x, 2.0**digits)).reinterpreted()
    n = n - subnormal.choose(2.0**digits + bias + digits, 2.0**digits + bias)
    value = n.times_plus(LOG_2, small_log1p(m - 1, math.sqrt(2) - 1))
    edge = x.compare("oeq", 0).choose(-math.inf, (x > 0).choose(x, math.nan))
    return ((x > 0) & (x < math.inf)).choose(value, edge)


def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x), with a second term that corrects for the rounding of 1 + x."""
    whole = x + 1
    lost = (x - (whole - 1)) / whole
    return log(whole) + (abs(lost) < 1).choose(lost, 0)


def small_log1p(x: Lanes, largest: float) -> Lanes:
    """log(1 + x) = 2 artanh s, with s = x / (2 + x), for 1 + x within a factor of 1 + largest."""
    s = x / (x + 2)
    return s * series(s * s, lambda k: 2 / (2 * k + 1), (largest / (2 + largest)) ** 2)


def _exponential(x: Lanes, to_binary: float, rest: Callable[[Lanes, Lanes], Lanes]) -> Lanes:
    """Return 2ⁿ eʳ, where n is the whole number nearest to x × to_binary, and r = rest(x, n)."""
    numbers = x.code.numbers
    digits, bias = numbers.nmant, numbers.maxexp - 1
    # Replace inputs that would underflow before multiplying, as underflow is slow on many CPUs.
    vanishes, highest = x < (numbers.minexp - digits - 1) / to_binary, (bias + 2) / to_binary
    x = vanishes.choose(0, (x > highest).choose(highest, x))
    rounder = 1.5 * 2.0**digits  # Added to a number, it leaves n in the last bits.
    shifted = x.times_plus(to_binary, rounder)
    r = rest(x, shifted - rounder)
    # 2ⁿ comes in two factors, since by itself it may be out of range where the result is not.
    exponents = shifted.reinterpreted() - (_bits(x, rounder) - 2 * bias)
    first, second = (e << digits for e in (exponents >> 1, exponents - (exponents >> 1)))
    value = r.times_plus(_expm1_over_x(r), 1) * first.reinterpreted() * second.reinterpreted()
    return vanishes.choose(0, value)


def _expm1_over_x(x: Lanes) -> Lanes:
    return series(x, lambda k: 1 / math.factorial(k + 1), LOG_2 / 2)


def series(x: Lanes, coefficient: Callable[[int], float], largest: float) -> Lanes:
    """Sum a power series to the precision of the dtype, for |x| up to `largest`."""
    least = float(x.code.numbers.eps) / 4 * coefficient(0)
    powers = takewhile(lambda k: abs(coefficient(k)) * largest**k > least, count())
    return polynomial(x, [*map(coefficient, powers)])


def polynomial(x: Lanes, coefficients: list[float]) -> Lanes:
    total = x.code.constant(x.code.real, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.times_plus(x, coefficient)
    return total


def _bits(like: Lanes, value: float) -> int:
    return int(np.array(value, like.code.numbers.dtype).view(f"i{like.code.bits // 8}"))
