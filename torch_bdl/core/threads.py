"""Run work in threads, in a way that stays fast on a busy machine.

Torch's own threads synchronise after every operation, so one delayed thread delays them all. Here
each thread takes the next piece of work when it is free, and none waits for one that never started.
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
    """Limit torch to one thread, and give its former number of threads to `in_threads`."""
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
    """Return function(piece) for each piece, using `thread_count()` threads."""
    results, waiting = {}, iter(range(len(pieces)))

    def work() -> None:
        token = _THREADS.set(1)  # All threads are busy, so a nested call must not start more.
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
    """Return a thread pool for each process id, because a forked process inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torch_bdl")
