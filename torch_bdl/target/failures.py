"""Points at which the model raises because a solver, or a check of its own, gives up."""

import re
from collections import deque
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# How numerical code words a ValueError or a RuntimeError that is about its input's values.
_NUMERICAL = re.compile(
    r"\b(nans?|infs?|infinity|(non-?)?finite|(under|over)flow\w*|(con|di)verge\w*|singular|stiff"
    r"|domain error|step ?size|different signs|max\w*( number of)?[ _](steps|iterations))\b",
    re.IGNORECASE,
)
# The latest failures are kept, since those of sampling are the nearest to the posterior.
KEPT = 64
# The edge of the failing region is sought from so many of them, with so many bisections.
FOLLOWED, BISECTIONS = 3, 24

REMEDY = (
    "To have such points rejected, catch the error in the model and call "
    "pyro.factor('failed', torch.tensor(-math.inf)), or register it with "
    "pyro.ops.integrator.register_exception_handler. The search for modes goes far into the "
    "tails; narrower priors or explore=False keep it nearer."
)


def is_solver_failure(error: Exception) -> bool:
    """Whether an error says that V could not be computed here, though it may well exist."""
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
        self.points: deque[Tensor] = deque(maxlen=KEPT)

    def add(self, points: Tensor, error: Exception) -> None:
        self.count += len(points)
        self.points.extend(points[-KEPT:].detach().clone())
        self.message = summary(error)

    def reach_below(self, level: float, sound: Tensor, value: Callable[[Tensor], float]) -> bool:
        """Whether V is still below `level` at the edge of the region in which the model fails.

        Args:
            sound: Points (N, dim) at which V is below `level`.
            value: V at one point, or +∞ if the model fails there.
        """
        if not self.points or not len(sound):
            return False
        failed = torch.stack(list(self.points)).to(sound)
        distances, nearest = torch.cdist(failed, sound).min(1)
        for index in distances.argsort()[:FOLLOWED]:
            inside, outside = sound[nearest[index]], failed[index]
            for _ in range(BISECTIONS):
                middle = (inside + outside) / 2
                potential = value(middle)
                if level <= potential < torch.inf:
                    break
                inside, outside = (middle, outside) if potential < level else (inside, middle)
            else:
                return True
        return False
