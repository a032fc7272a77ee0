"""Compare an estimate with its known value."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

# An estimate may be off by this many standard errors. A right one with a Gaussian error fails once
# in 1.7 million, and all the checks together compare about a thousand numbers.
SIGMAS = 5.0


class Finding(NamedTuple):
    """One comparison. It fails if its error is over 1."""

    error: float  # as a fraction of what is allowed
    text: str  # what to print if it fails


def require(condition: object, otherwise: str) -> Finding:
    return Finding(0.0 if condition else math.inf, otherwise)


def near(
    what: str, found: Tensor | float, known: Tensor | float, standard_error: Tensor | float
) -> Finding:
    """Compare numbers whose shapes broadcast, and describe the worst. A NaN fails."""
    parts = (torch.as_tensor(part).cpu().double() for part in (found, known, standard_error))
    found, known, standard_error = (part.flatten() for part in torch.broadcast_tensors(*parts))
    allowed = SIGMAS * standard_error
    errors = ((found - known).abs() / allowed).nan_to_num(math.inf, math.inf)
    worst = int(errors.argmax())
    expected = f"{known[worst]:.4g} ± {allowed[worst]:.2g}"
    return Finding(float(errors[worst]), f"{what} is {found[worst]:.4g}, and should be {expected}.")


def share(what: str, events: Tensor, known: Tensor | float, ess: float) -> Finding:
    """Compare the frequencies of events (draws, ...) with their probabilities."""
    return near(what, events.double().mean(0), known, (known * (1 - known) / ess) ** 0.5)


def moments(
    what: str, draws: Tensor, mean: Tensor | float, sd: Tensor | float, ess: float
) -> Iterator[Finding]:
    """Compare the means and sds of draws (draws, ...) with the known ones."""
    error = sd / math.sqrt(ess)
    yield near(f"The mean of {what}", draws.double().mean(0), mean, error)
    # An sd has this error if the kurtosis is 5. With lighter tails it has less.
    yield near(f"The sd of {what}", draws.double().std(0), sd, error)
