"""Check, before work starts, a request's memory and time, and the scale of its data."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torch_bdl.network.inputs import Inputs
from torch_bdl.run.caller import users_stack_level
from torch_bdl.run.machine import memory_of
from torch_bdl.sampler.budget import SECOND

DAY = 86_400 * SECOND
# A result needs twice its size in memory: it is built in pieces, which are then concatenated.
COPIES = 2
# Warn if the data's scale is above this or below its inverse: the default priors expect about 1.
MAX_DATA_SCALE = 20.0


class TimeLimit:
    """A number of seconds, counted from now."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.began = seconds, time.perf_counter()

    @property
    def left(self) -> float:
        return self.began + self.seconds - time.perf_counter()

    def require(self, seconds: float, work: str) -> None:
        """Raise if the `work`, which takes that many seconds, would end after the limit."""
        if seconds > (left := self.left):
            needed = math.ceil(self.seconds - left + seconds)
            raise ValueError(
                f"The fit cannot end within max_seconds={self.seconds:.3g}. {work} would take it "
                f"to about {needed:,} s. Allow more than that, or use a smaller network or fewer "
                "rows."
            )


# The limit of the fit that this thread is setting up, if it has one.
SET_UP_LIMIT: ContextVar[TimeLimit | None] = ContextVar("set_up_limit", default=None)


@contextmanager
def setting_up_within(limit: TimeLimit | None) -> Iterator[None]:
    token = SET_UP_LIMIT.set(limit)
    try:
        yield
    finally:
        SET_UP_LIMIT.reset(token)


def check_draws_fit(draws: int, weights: int, dtype: torch.dtype, device: torch.device) -> None:
    each, memory = COPIES * weights * dtype.itemsize, memory_of(device)
    if draws * each > memory:
        raise ValueError(
            f"{draws:,} draws of {weights:,} weights need about {draws * each / 1e9:,.0f} GB of "
            f"memory, and {device} has {memory / 1e9:,.0f} GB. Ask for num_samples="
            f"{max(1, min(400, int(memory / 4 / each)))}, use fit_network, which keeps fewer, or "
            "freeze most of the module with requires_grad_(False)."
        )


def check_result_fits(shape: tuple[int, ...], like: Tensor, remedy: str) -> None:
    needed, memory = COPIES * math.prod(shape) * like.dtype.itemsize, memory_of(like.device)
    if needed > memory:
        raise ValueError(
            f"A result of shape {shape} needs about {needed / 1e9:,.0f} GB of memory, and "
            f"{like.device} has {memory / 1e9:,.0f} GB. {remedy}"
        )


def warn_of_days(work: float, device: torch.device, remedy: str) -> None:
    """Warn if the work would take over a day. Only on a CPU, as a GPU's speed is not known."""
    if device.type == "cpu" and work > DAY:
        warnings.warn(
            f"This run would take about {work / DAY:,.0f} days on one core. To shorten it, "
            f"{remedy}, or freeze most of the module with requires_grad_(False).",
            stacklevel=users_stack_level(),
        )


def warn_of_scale(**data: Inputs) -> None:
    """Warn if the data are far from the unit scale that the default priors expect."""
    for name, values in data.items():
        if not isinstance(values, Tensor) or not values.is_floating_point():
            continue
        size = float(values.square().mean(0).max().sqrt())
        if size > MAX_DATA_SCALE or 0 < size < 1 / MAX_DATA_SCALE:
            warnings.warn(
                f"{name} has values of size {size:.3g}, but the default prior expects about 1 and "
                f"will distort the fit. Standardise {name}, or give a BayesianNetwork a "
                "prior_scale that suits it.",
                stacklevel=users_stack_level(),
            )
