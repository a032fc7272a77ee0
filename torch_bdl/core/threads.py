"""Use torch's number of threads in a way that a busy machine does not punish.

Torch's own threads meet after every operation, so one that is kept waiting holds up all. Here each
takes the next piece of work when it is free, and one that never starts is not waited for.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import torch

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_THREADS = ContextVar("threads", default=1)


@contextmanager
def own_threads() -> Iterator[None]:
    """Within this torch has one thread, and `in_threads` has as many as torch had."""
    count = torch.get_num_threads()
    if count == 1:
        yield
        return
    token = _THREADS.set(count)
    try:
        torch.set_num_threads(1)
        yield
    finally:
        torch.set_num_threads(count)
        _THREADS.reset(token)


def thread_count() -> int:
    return _THREADS.get()


def in_threads(function: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Return the function's result for each piece."""
    results, waiting = {}, iter(range(len(pieces)))

    def work() -> None:
        token = _THREADS.set(1)  # All are busy, so a piece is not shared again.
        try:
            for index in waiting:
                results[index] = function(pieces[index])
        finally:
            _THREADS.reset(token)

    count = min(thread_count(), len(pieces)) - 1
    helpers = [_pool(os.getpid()).submit(work) for _ in range(count)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(pieces))]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as a fork keeps no threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torch_bdl")
