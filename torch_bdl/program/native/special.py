"""Trigonometric functions, the log of the gamma function and its derivative, with no branch."""

import math
from fractions import Fraction

from torch_bdl.program.native.lanes import Lanes
from torch_bdl.program.native.series import log, polynomial, series

PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
# B₂, B₄, ..., for Stirling's series.
BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510
# Bits of the dtype -> (least argument at which the series is accurate to rounding, its terms).
STIRLING = {32: (4, 3), 64: (9, 8)}


def sin(x: Lanes) -> Lanes:
    return _shifted_sin(x, 0.0)


def cos(x: Lanes) -> Lanes:
    return _shifted_sin(x, 0.5)


def atan(x: Lanes) -> Lanes:
    """arctan x = π / 2 − arctan (1 / x), and arctan x = 2 arctan (x / (1 + √(1 + x²)))."""
    large = abs(x) > 1
    small = large.choose(1 / abs(x), abs(x))
    half = small / (small.times_plus(small, 1).call("sqrt") + 1)
    value = half * series(
        half * half, lambda k: 2 * (-1) ** k / (2 * k + 1), (math.sqrt(2) - 1) ** 2
    )
    value = (small < 1e-20).choose(small, value)  # Halving would round a subnormal number.
    return large.choose(math.pi / 2 - value, value).call("copysign", x)


def lgamma(x: Lanes) -> Lanes:
    """Γ(x) = Γ(x + n) / (x (x + 1) ⋯ (x + n − 1)), and Γ(x) Γ(1 − x) = π / sin πx."""
    negative, terms = x < 0, STIRLING[x.code.bits][1]
    z, product, _ = _shifted(negative.choose(1 - x, x))
    tail = polynomial(1 / (z * z), [BERNOULLI[k] / (2 * k + 2) / (2 * k + 1) for k in range(terms)])
    stirling = (z - 0.5).times_plus(log(z) - 1, tail / z + (math.log(2 * math.pi) - 1) / 2)
    sine = abs(_small_sin((x - x.call("rint")) * math.pi))
    value = stirling - log(product)
    value = negative.choose(-value - log(sine / math.pi), value)
    infinite = abs(x).compare("oeq", math.inf) | (negative & ~sine)
    return infinite.choose(math.inf, value)


def digamma(x: Lanes) -> Lanes:
    """The derivative of each formula in `lgamma`."""
    negative, terms = x < 0, STIRLING[x.code.bits][1]
    z, product, slope = _shifted(negative.choose(1 - x, x))
    small = 1 / (z * z)
    tail = polynomial(small, [BERNOULLI[k] / (2 * k + 2) for k in range(terms)])
    value = log(z) - small.times_plus(tail, 0.5 / z) - slope / product
    part = x - x.call("rint")
    cotangent = _small_sin((0.5 - abs(part)) * math.pi) / _small_sin(part * math.pi)
    return negative.choose(part.truth.choose(value - cotangent * math.pi, math.nan), value)


def _shifted(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return x + n, x (x + 1) ⋯ (x + n − 1) and its derivative. For a large x, n is 0."""
    count = STIRLING[x.code.bits][0]
    product, slope = x, x.code.constant(x.code.real, 1.0)
    for k in range(1, count):
        product, slope = product * (x + k), slope.times_plus(x + k, product)
    small = x < count
    return small.choose(x + count, x), small.choose(product, 1), small.choose(slope, 0)


def _shifted_sin(x: Lanes, shift: float) -> Lanes:
    """Return sin(x + shift π) = ±sin r, where x + shift π = n π + r.

    It is accurate to rounding unless x is so large that adjacent floats are many periods apart.
    """
    coarse = abs(x) > 2.0 ** (x.code.numbers.nmant - 4)
    x = _minus_pi_times(x, coarse.choose((x * (0.5 / math.pi)).call("rint") * 2, 0))
    n = x.times_plus(1 / math.pi, shift).call("rint")
    r = _minus_pi_times(x, n - shift)
    value = _small_sin((abs(r) > 2).choose(0, r))
    return (n * 0.5).compare("oeq", (n * 0.5).call("rint")).choose(value, -value)


def _minus_pi_times(x: Lanes, n: Lanes) -> Lanes:
    """Return x − n π, with π in three parts whose products are not rounded."""
    rest = PI
    for _ in range(3):
        part = float(x.code.numbers.dtype.type(float(rest)))
        x, rest = n.call("fma", -part, x), rest - Fraction(part)
    return x


def _small_sin(r: Lanes) -> Lanes:
    """Return sin r, for |r| up to a little over π / 2."""
    return r * series(r * r, lambda k: (-1) ** k / math.factorial(2 * k + 1), 1.8**2)
