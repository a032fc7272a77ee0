"""The regularised incomplete beta function, which torch lacks."""

import torch
from torch import Tensor

# The continued fraction needs about √max(a, b) terms at worst, and usually under 20.
MAX_TERMS, TOLERANCE = 10_000, 1e-9


def incomplete_beta(a: Tensor, b: Tensor, x: Tensor, rest: Tensor) -> Tensor:
    """Return I_x(a, b), for arguments in float64. `rest` is 1 − x, given for its precision."""
    tiny = torch.finfo(x.dtype).tiny
    log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
    front = (a * x.clamp(min=tiny).log() + b * rest.clamp(min=tiny).log() - log_beta).exp()
    # The fraction converges quickly only below the mean. Above it, I_x(a, b) = 1 − I_rest(b, a).
    above = x > (a + 1) / (a + b + 2)
    a, b, x = b.where(above, a), a.where(above, b), rest.where(above, x)
    tail = front * _continued_fraction(a, b, x) / a
    return (1 - tail).where(above, tail)


def _continued_fraction(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """Return 1 / (1 + d₁ / (1 + d₂ / …)), by Lentz's method."""
    total = a + b
    numerators = torch.ones_like(x)  # the ratio of each convergent's numerator to the last one's
    denominators = 1 - total * x / (a + 1)  # and likewise
    fraction = 1 / denominators
    for term in range(1, MAX_TERMS):
        middle = a + 2 * term
        shared = x / middle
        even = term * (b - term) * shared / (middle - 1)
        odd = -(a + term) * (total + term) * shared / (middle + 1)
        for coefficient in (even, odd):
            numerators = 1 + coefficient / numerators
            denominators = 1 + coefficient / denominators
            change = numerators / denominators
            fraction = fraction * change
        if not ((change - 1).abs() > TOLERANCE).any():
            break
    return fraction
