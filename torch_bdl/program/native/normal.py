"""The error function and its complement, with no branch."""

import math
from functools import cache

import numpy as np

from torch_bdl.program.native.lanes import Lanes
from torch_bdl.program.native.series import exp, polynomial, series

# Bits of the dtype -> the degree of the polynomial for erfc, and the largest x that it must fit.
# Beyond that, erfc is subnormal.
FITS = {32: (10, 9.3), 64: (22, 26.5)}
# Below this, erf is summed as a series. Above it, 1 − erfc loses no digits.
SMALL = 1.0


def erf(x: Lanes) -> Lanes:
    def coefficient(k: int) -> float:
        return 2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1)

    large = (1 - _tail(abs(x))).call("copysign", x)
    return (abs(x) < SMALL).choose(x * series(x * x, coefficient, SMALL**2), large)


def erfc(x: Lanes) -> Lanes:
    tail = _tail(abs(x))
    return (x < 0).choose(2 - tail, tail)


def _tail(x: Lanes) -> Lanes:
    """Return erfc x for x ≥ 0, as t exp(−x²) times a polynomial in t = 3 / (3 + x)."""
    coefficients, offset, slope = _fit(x.code.bits)
    x = (x > 30).choose(30, x)
    t, square = 3 / (x + 3), x * x
    scaled = t * polynomial(t.times_plus(slope, offset), coefficients)
    lost = x.call("fma", x, -square)  # The exponential would magnify the square's rounding.
    return exp(-square) * (-lost).times_plus(scaled, scaled)


@cache
def _fit(bits: int) -> tuple[list[float], float, float]:
    """Return the polynomial's coefficients, and the offset and slope that map t to its argument."""
    degree, largest = FITS[bits]
    t = np.polynomial.chebyshev.chebpts2(20 * degree) / 2 + 0.5
    t = t + (1 - t) * 3 / (3 + largest)
    x = (3 / t - 3).astype(np.float32).astype(np.float64)  # so that x² is exact
    scaled = np.array([math.erfc(each) * math.exp(each * each) for each in x]) * (3 + x) / 3
    fit = np.polynomial.Chebyshev.fit(3 / (3 + x), scaled, degree)
    return np.polynomial.chebyshev.cheb2poly(fit.coef).tolist(), *fit.mapparms()
