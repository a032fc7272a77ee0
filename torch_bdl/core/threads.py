"""Run work in threads, in a way that stays fast on a busy machine and survives Ctrl-C and a fork.

Torch's own threads synchronise after every operation, so one delayed thread delays them all. Here
each thread takes the next piece of work when it is free, and none waits for one that never started.

`ThreadPoolExecutor` is not used, because an interrupt in its Python code can leave a lock held.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import partial, wraps
from queue import Empty, SimpleQueue
from typing import Any, ParamSpec, TypeVar

import torch

from torch_bdl.core.changes import call_and_restore, undone_by

Piece = TypeVar("Piece")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

# A worker thread ends after this long without work, so that none outlives a run.
IDLE_SECONDS = 1.0

_THREADS = ContextVar("threads", default=1)


@contextmanager
def own_threads() -> Iterator[None]:
    """Limit torch to one thread, and give its former number of threads to `in_threads`."""
    count, before = torch.get_num_threads(), thread_count()
    if count == 1:
        yield
        return

    def restore() -> None:
        torch.set_num_threads(count)
        _THREADS.set(before)

    with undone_by(restore):
        _take_over_threads()
        yield


def threads_for(large_operations: bool) -> AbstractContextManager[None]:
    """Leave torch its threads if the operations are large enough to gain. If not, `own_threads`."""
    return nullcontext() if large_operations else own_threads()


def thread_count() -> int:
    return _THREADS.get()


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function that users or Pyro call safe in a forked process, and from Ctrl-C.

    Torch's threads do not survive a fork: if they ran before it, the next parallel operation waits
    for them for ever. So a forked process keeps to one torch thread, also after the call, when
    Pyro gathers the draws.
    """

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _PROCESS.used = True
        if _PROCESS.forked:
            _take_over_threads()
        return call_and_restore(partial(function, *args, **kwargs))

    return guarded


def in_threads(function: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Return function(piece) for each piece, using `thread_count()` threads.

    After an exception no further piece starts. It is raised once the running pieces have ended,
    since they may write to the caller's memory.
    """
    results: dict[int, Result] = {}
    tasks = deque(partial(_store, results, i, function, piece) for i, piece in enumerate(pieces))
    batch = _Batch(tasks)
    try:
        _PROCESS.ask_workers(batch, min(thread_count(), len(pieces)) - 1)
        copy_context().run(batch.work)
    finally:
        # Not in a function of its own, because an interrupt can land at the start of a call.
        while True:
            try:
                tasks.clear()
                for running in batch.running:
                    with running:
                        pass
                break
            except BaseException as interrupt:
                batch.errors += [interrupt]
    if batch.errors:
        interrupts = [error for error in batch.errors if not isinstance(error, Exception)]
        raise (interrupts or batch.errors)[0]
    return [results[index] for index in range(len(pieces))]


def in_fewer_threads(
    count: int, function: Callable[[Piece], Result], pieces: Sequence[Piece]
) -> list[Result]:
    """As `in_threads`, with at most `count` threads."""
    context = copy_context()
    context.run(_THREADS.set, min(count, thread_count()))
    return context.run(in_threads, function, pieces)


def _store(results: dict[int, Any], index: int, function: Callable[..., Any], piece: Any) -> None:
    results[index] = function(piece)


@dataclass
class _Batch:
    """The work of one call of `in_threads`."""

    tasks: "deque[partial[None]]"  # that no thread has taken
    running: list[threading.Lock] = field(default_factory=list)  # each held by a worker at work
    errors: list[BaseException] = field(default_factory=list)

    def work(self) -> None:
        _THREADS.set(1)  # All threads are busy, so a nested call must not start more.
        while True:
            try:
                task = self.tasks.popleft()
            except IndexError:
                return
            task()

    def work_as_worker(self) -> None:
        with (running := threading.Lock()):
            # Listed before it takes a task, so the caller waits for every task that was taken.
            self.running.append(running)
            try:
                # A new thread has the count that was set last, perhaps by another kernel.
                if self.tasks and torch.get_num_threads() > 1:
                    torch.set_num_threads(1)
                self.work()
            except BaseException as error:
                self.tasks.clear()
                self.errors.append(error)


@dataclass
class _Process:
    """This process's worker threads, and what it knows of torch's."""

    forked: bool = False
    used: bool = False  # whether an entry point has run, and so may have started torch's threads
    workers: list[threading.Thread] = field(default_factory=list)
    requests: "SimpleQueue[_Batch]" = field(default_factory=SimpleQueue)

    def ask_workers(self, batch: _Batch, count: int) -> None:
        if count < 1:
            return
        self.workers = [worker for worker in self.workers if worker.is_alive()]
        while len(self.workers) < count:
            worker = threading.Thread(target=self._serve, name="torch_bdl", daemon=True)
            worker.start()
            self.workers.append(worker)
        for _ in range(count):
            self.requests.put(batch)

    def _serve(self) -> None:
        with suppress(Empty):
            while True:
                self.requests.get(timeout=IDLE_SECONDS).work_as_worker()

    def after_fork(self) -> None:
        self.forked, self.workers, self.requests = True, [], SimpleQueue()
        if self.used:  # Other code, such as NUTS, must not hang on threads that a fit started.
            _take_over_threads()


def _take_over_threads() -> None:
    if (count := torch.get_num_threads()) > 1:
        _THREADS.set(count)
        torch.set_num_threads(1)


_PROCESS = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_PROCESS.after_fork)
