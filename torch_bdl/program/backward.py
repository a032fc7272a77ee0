"""Keep a backward pass on one thread while a dispatch mode watches it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from torch.autograd import is_multithreading_enabled, set_multithreading_enabled

from torch_bdl.core.changes import undone_by


@contextmanager
def backward_on_this_thread() -> Iterator[None]:
    """Make autograd run the nodes of every device on the calling thread.

    By default a GPU's nodes run on another thread, at the same time as the CPU's. Both threads
    would then call the same dispatch mode, and ours are not safe for that.
    """
    with undone_by(partial(set_multithreading_enabled, is_multithreading_enabled())):
        set_multithreading_enabled(False)
        yield
