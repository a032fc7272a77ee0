"""Handle points where the model raises: its density is undefined there, or a solver fails."""

import re
from collections import deque
from collections.abc import Callable

import numpy as np
import torch
from pyro.ops import integrator
from torch import Tensor

# The starts of the messages with which torch's distributions reject a parameter or a value.
_REJECTIONS = ("Expected parameter", "Expected value argument")
# GPyTorch's numerical errors. They are matched by name, since it may not be installed.
_GPYTORCH_ERRORS = (
    "linear_operator.utils.errors.NotPSDError",
    "linear_operator.utils.errors.NanError",
)
# Words that mark a ValueError or a RuntimeError as a numerical failure, and not a bug.
_NUMERICAL = re.compile(
    r"\b(nans?|infs?|infinity|(non-?)?finite|(under|over)flow\w*|(con|di)verge\w*|singular|stiff"
    r"|domain error|step ?size|different signs|max\w*( number of)?[ _](steps|iterations))\b",
    re.IGNORECASE,
)
# This many of the latest failures are kept. They come from sampling, so are nearest the posterior.
MAX_KEPT = 64
# The edge of the failing region is searched for from this many of them, with this many bisections.
EDGE_SEARCHES, BISECTIONS = 3, 24

REMEDY = (
    "To have such points rejected, catch the error in the model and call "
    "pyro.factor('failed', torch.tensor(-math.inf)), or register it with "
    "pyro.ops.integrator.register_exception_handler. The search for modes goes far into the "
    "tails; use narrower priors or explore=False to limit that."
)


def is_numerical_fault(error: Exception) -> bool:
    """Whether an error is a numerical problem at this point only, so the point is rejected."""
    return is_undefined(error) or is_solver_failure(error)


def is_undefined(error: Exception) -> bool:
    """Whether an error means only that the density is undefined at this point."""
    if isinstance(error, ValueError) and str(error).startswith(_REJECTIONS):
        return True
    if any(
        f"{kind.__module__}.{kind.__name__}" in _GPYTORCH_ERRORS for kind in type(error).__mro__
    ):
        return True
    handlers = getattr(integrator, "_EXCEPTION_HANDLERS", {}).values()
    known = isinstance(error, torch.linalg.LinAlgError | OverflowError)
    return known or any(handles(error) for handles in handlers)


def is_solver_failure(error: Exception) -> bool:
    """Whether an error means that V could not be computed at this point, though it may exist."""
    if isinstance(error, AssertionError | ArithmeticError | np.linalg.LinAlgError):
        return True
    return isinstance(error, ValueError | RuntimeError) and bool(_NUMERICAL.search(str(error)))


def summary(error: Exception) -> str:
    """Return an error's type and the start of its message."""
    first_line = str(error).partition("\n")[0][:200]
    return f"{type(error).__name__}({first_line!r})"


def add_remedy(error: Exception) -> None:
    """Extend the message of an error that ends the run. It keeps its type and traceback."""
    advice = f"\nThe model raised this at a point that the sampler tried. {REMEDY}"
    message, *rest = error.args or ("",)
    if isinstance(message, str) and not rest and not isinstance(error, KeyError):
        error.args = (message.removesuffix(advice) + advice,)
    elif advice not in (notes := getattr(error, "__notes__", [])):
        vars(error)["__notes__"] = [*notes, advice]


class Failures:
    """The number of points that were rejected for a solver failure, and the latest of them."""

    def __init__(self) -> None:
        self.count, self.message = 0, ""
        self.points: deque[Tensor] = deque(maxlen=MAX_KEPT)

    def add(self, points: Tensor, error: Exception) -> None:
        self.count += len(points)
        self.points.extend(points[-MAX_KEPT:].detach().clone())
        self.message = summary(error)

    def reach_below(
        self, level: float, good_points: Tensor, value: Callable[[Tensor], float]
    ) -> bool:
        """Whether V is still below `level` at the edge of the region in which the model fails.

        Args:
            good_points: Points (N, dim) at which V is below `level`.
            value: V at one point, or +∞ if the model fails there.
        """
        if not self.points or not len(good_points):
            return False
        failed = torch.stack(list(self.points)).to(good_points)
        distances, nearest = torch.cdist(failed, good_points).min(1)
        for index in distances.argsort()[:EDGE_SEARCHES]:
            inside, outside = good_points[nearest[index]], failed[index]
            for _ in range(BISECTIONS):
                middle = (inside + outside) / 2
                potential = value(middle)
                if level <= potential < torch.inf:
                    break
                inside, outside = (middle, outside) if potential < level else (inside, middle)
            else:
                return True
        return False
