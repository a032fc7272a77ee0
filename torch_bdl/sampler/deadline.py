"""A time limit that can end a sweep between two of its gradients."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfTime(BaseException):
    """The sweep was given up. Like an interrupt, it leaves the run as it was before the sweep."""


class Deadline:
    """Refuses the work that would end after `end`, a value of `time.perf_counter()`."""

    def __init__(self) -> None:
        self.end = math.inf
        self._fastest: float | None = None  # seconds for one gradient

    @contextmanager
    def timing(self, gradients: int) -> Iterator[None]:
        """Time the block. Raise `OutOfTime` before it if, even at its fastest, it would be late."""
        start = time.perf_counter()
        if start + gradients * (self._fastest or 0.0) > self.end:
            raise OutOfTime
        yield
        if gradients:
            self._fastest = min(
                self._fastest or math.inf, (time.perf_counter() - start) / gradients
            )
