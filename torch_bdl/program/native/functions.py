"""Torch's elementwise functions for `Lanes`. Names, NaNs and infinities follow torch's."""

import math
from collections.abc import Callable
from functools import partial

from torch_bdl.program.native.lanes import Lanes
from torch_bdl.program.native.normal import erf, erfc
from torch_bdl.program.native.series import exp, exp2, expm1, log, log1p, small_log1p
from torch_bdl.program.native.special import atan, cos, digamma, lgamma, sin


def add(a: Lanes, b: Lanes, alpha: Lanes | None = None) -> Lanes:
    return a + b if alpha is None else b.times_plus(alpha, a)


def addcmul(a: Lanes, b: Lanes, c: Lanes, value: Lanes | None = None) -> Lanes:
    return (b if value is None else value * b).times_plus(c, a)


def dot(*factors: Lanes) -> Lanes:
    """Return the first times the second, plus the third times the fourth, and so on."""
    total = factors[0] * factors[1]
    for a, b in zip(factors[2::2], factors[3::2], strict=True):
        total = a.times_plus(b, total)
    return total


def maximum(a: Lanes, b: Lanes | float) -> Lanes:
    return ((a > b) | isnan(a)).choose(a, b)


def minimum(a: Lanes, b: Lanes | float) -> Lanes:
    return ((a < b) | isnan(a)).choose(a, b)


def clamp(x: Lanes, min: Lanes | None = None, max: Lanes | None = None) -> Lanes:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def isnan(x: Lanes) -> Lanes:
    return x.compare("uno", 0)


def sign(x: Lanes) -> Lanes:
    return (x > 0) - (x < 0)


def sigmoid(x: Lanes) -> Lanes:
    small = exp(-abs(x))  # `log_sigmoid` uses the same expression, so it is computed once.
    return (x < 0).choose(small, 1) / (small + 1)


def log_sigmoid(x: Lanes) -> Lanes:
    return (x < 0).choose(x, 0) - small_log1p(exp(-abs(x)), 1)


def softplus(x: Lanes, beta: Lanes | float = 1, threshold: Lanes | float = 20) -> Lanes:
    return (x * beta > threshold).choose(x, -log_sigmoid(-(x * beta)) / beta)


def softplus_backward(gradient: Lanes, x: Lanes, beta: Lanes, threshold: Lanes) -> Lanes:
    return (x * beta > threshold).choose(gradient, gradient * sigmoid(x * beta))


def tanh(x: Lanes) -> Lanes:
    change = expm1(abs(x) * -2)
    return (change / (change + 2)).call("copysign", x)


def cosh(x: Lanes) -> Lanes:
    root = exp(abs(x) * 0.5)  # The whole exponential would overflow sooner than the result.
    return root * 0.5 * root + 0.5 / root / root


def logit(x: Lanes, eps: Lanes | None = None) -> Lanes:
    x = x if eps is None else clamp(x, eps, 1 - eps)
    return log(x / (1 - x))


def logit_backward(gradient: Lanes, x: Lanes, eps: Lanes | None = None) -> Lanes:
    edge = 0 if eps is None else eps
    outside = (x < edge) | (x > 1 - edge)
    return outside.choose(math.nan if eps is None else 0, gradient / (x * (1 - x)))


def logaddexp(a: Lanes, b: Lanes) -> Lanes:
    gap = a.compare("oeq", b).choose(0, abs(a - b))
    return maximum(a, b) + small_log1p(exp(-gap), 1)


def xlogy(x: Lanes, y: Lanes, logarithm: Callable[[Lanes], Lanes] = log) -> Lanes:
    return (x.truth | isnan(y)).choose(x * logarithm(y), 0)


def power(x: Lanes, y: Lanes) -> Lanes:
    """As C's pow: a negative x with a non-integer y gives NaN."""
    size = y * log(abs(x))
    size = (abs(x).compare("oeq", 1) & ~(isnan(y) & (x < 0))).choose(0, size)
    value = y.truth.choose(exp(size), 1)
    value = (_is_whole(y) & ~_is_whole(y * 0.5)).choose(value.call("copysign", x), value)
    return ((x < 0) & (x > -math.inf) & ~_is_whole(y)).choose(math.nan, value)


def to_single(x: Lanes) -> Lanes:
    """Round float64 to the nearest float32."""
    code = x.code
    single = f"<{code.width} x float>"
    rounded = code.emit(f"fptrunc {x.number} to {single}")
    return code.lanes(code.real, f"fpext {single} {rounded} to {code.real}")


def _is_whole(x: Lanes) -> Lanes:
    coarse = 2.0**x.code.numbers.nmant  # Every float above this is a whole number.
    return (abs(x) > coarse) | (abs(x) + coarse - coarse).compare("oeq", abs(x))


def _intrinsic(name: str, x: Lanes) -> Lanes:
    return x.call(name)


def _relation(name: str, a: Lanes, b: Lanes) -> Lanes:
    return a.compare(name, b)


# The functions that return numbers, by torch's name. `FLAGS` has those that return booleans.
NUMBERS: dict[str, Callable[..., Lanes]] = {
    **{f.__name__: f for f in (add, maximum, minimum, clamp, sign, sigmoid, log_sigmoid, tanh)},
    **{f.__name__: f for f in (exp, exp2, expm1, log, log1p, logaddexp, xlogy)},
    **{f.__name__: f for f in (addcmul, softplus, softplus_backward, sin, cos, lgamma, digamma)},
    **{f.__name__: f for f in (logit, logit_backward, cosh, atan, erf, erfc)},
    "sinh": lambda x: tanh(x) * cosh(x),
    "tan": lambda x: sin(x) / cos(x),
    "to": lambda x: x.number,
    "where": lambda condition, a, b: condition.choose(a, b),
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "abs": abs,
    "sgn": sign,
    "pow": power,
    "reciprocal": lambda x: 1 / x,
    "sqrt": lambda x: x.call("sqrt"),
    **{name: partial(_intrinsic, name) for name in ("floor", "ceil", "trunc")},
    "round": lambda x: x.call("rint"),
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "special_xlog1py": partial(xlogy, logarithm=log1p),
    "clamp_min": maximum,
    "clamp_max": minimum,
    "relu": lambda x: maximum(x, 0),
    "threshold": lambda x, level, value: x.compare("ole", level).choose(value, x),
    "threshold_backward": lambda gradient, x, level: x.compare("ole", level).choose(0, gradient),
    "sigmoid_backward": lambda gradient, y: gradient * (1 - y) * y,
    "tanh_backward": lambda gradient, y: gradient * (-y).times_plus(y, 1),
}

FLAGS: dict[str, Callable[..., Lanes]] = {
    **{name: partial(_relation, f"o{name}") for name in ("eq", "lt", "le", "gt", "ge")},
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: a.truth & b.truth),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: a.truth | b.truth),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: ~x),
    "to": lambda x: x.truth,
    "where": NUMBERS["where"],
    "ne": partial(_relation, "une"),
    "isnan": isnan,
    "isinf": lambda x: abs(x).compare("oeq", math.inf),
}
