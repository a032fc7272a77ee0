"""The back ends that can compute V, in order of speed."""

from enum import IntEnum
from typing import NamedTuple


class Backend(IntEnum):
    LOOP = 0  # the function itself, called for one particle at a time
    TORCH = 1  # its traced program, run by torch
    MACHINE_CODE = 2  # that program, compiled

    @property
    def label(self) -> str:
        """The name that `Report.backend` gives it."""
        return self.name.lower().replace("_", " ")


class Limit(NamedTuple):
    """The fastest back end that may be used. It only ever goes down."""

    backend: Backend
    reason: str = ""  # why a faster one failed, as a clause after "because"; "" if none did
