"""Change global state for a while, in a way that is safe from other threads, Ctrl-C and a fork.

Pyro's handlers, the random generators, the warning filters and many of torch's flags belong to the
whole process. Code that changes or reads them holds `GLOBAL_STATE`, so that threads take turns.

Ctrl-C can land in the entry or the exit of a `with` block, and then the block is never closed. So
each thread lists the changes that it has yet to undo, and a block also undoes those left inside it.
"""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

Result = TypeVar("Result")
Undo = Callable[[], object]
"""Restores some state. It may be called twice."""

GLOBAL_STATE: Any = threading.RLock()
# A fork waits at most this long for the lock, since its holder may be waiting for the new process.
FORK_WAIT_SECONDS = 60


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.undos: list[Undo] = []  # the oldest first
        self.locked_for_fork = False


_THREAD = _ThisThread()


@contextmanager
def undone_by(undo: Undo) -> Iterator[None]:
    """Call `undo` on exit. Make the change inside the block."""
    undos, own = _THREAD.undos, partial(undo)  # `own` equals no other entry of the list
    try:
        undos.append(own)
        yield
    finally:
        if own in undos:  # If not, an outer block has done it.
            _undo_from(undos, undos.index(own))


@contextmanager
def exclusive() -> Iterator[None]:
    """Keep other threads from the global state. Save the state only after entering this block."""
    if GLOBAL_STATE._is_owned():
        yield
        return
    with undone_by(_unlock):
        GLOBAL_STATE.acquire()
        yield


@contextmanager
def ignoring_warnings(message: str) -> Iterator[None]:
    """Hide the warnings whose start matches this regular expression."""
    with exclusive(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def call_and_restore(function: Callable[[], Result]) -> Result:
    """Call the function, and undo whatever an interrupt in it left changed."""
    undos = _THREAD.undos
    count = len(undos)
    try:
        return function()
    finally:
        _undo_from(undos, count)


def _undo_from(undos: list[Undo], index: int) -> None:
    while len(undos) > index:
        try:
            undos[-1]()
        except Exception:
            undos.pop()  # It would fail again. After an interrupt it stays, for an outer block.
            raise
        undos.pop()


def _unlock() -> None:
    with suppress(RuntimeError):  # An interrupt may have come before the lock was taken.
        GLOBAL_STATE.release()


def _before_fork() -> None:
    """Wait for other threads, whose changes nothing would undo in the new process."""
    _THREAD.locked_for_fork = GLOBAL_STATE.acquire(timeout=FORK_WAIT_SECONDS)


def _after_fork(in_child: bool) -> None:
    if _THREAD.locked_for_fork:
        _THREAD.locked_for_fork = False
        GLOBAL_STATE.release()
    elif in_child:
        GLOBAL_STATE._at_fork_reinit()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=partial(_after_fork, in_child=False),
        after_in_child=partial(_after_fork, in_child=True),
    )
