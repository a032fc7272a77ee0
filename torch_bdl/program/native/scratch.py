"""Scratch memory for machine code: one block for each thread, kept from call to call.

A large new block costs a page fault for every page, which takes as long as the gradient itself.
A block holds nothing between calls, so all routines share it, and a forked process uses its copy.
"""

import threading
from typing import NamedTuple

import numpy as np

from torch_bdl.program.native.lanes import VECTOR_BYTES


class Scratch(NamedTuple):
    address: int  # a multiple of `VECTOR_BYTES`
    size: int  # in bytes
    owner: np.ndarray


class _ThisThread(threading.local):
    scratch: Scratch | None = None


_THREAD = _ThisThread()


def thread_scratch(size: int) -> Scratch:
    """Return this thread's block, with at least `size` bytes. Keep the result while it is used."""
    if _THREAD.scratch is None or _THREAD.scratch.size < size:
        release_scratch()  # First, so that the old and the new block are not held together.
        owner = np.empty(size + VECTOR_BYTES, np.uint8)
        start = owner.ctypes.data
        _THREAD.scratch = Scratch(start + -start % VECTOR_BYTES, size, owner)
    return _THREAD.scratch


def release_scratch() -> None:
    """Free this thread's block. That of a worker thread is freed when the thread ends."""
    _THREAD.scratch = None
