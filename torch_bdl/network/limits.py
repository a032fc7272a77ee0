"""Check, before work starts, that a request fits in memory and will not take days."""

import math
import warnings

import torch

from torch_bdl.run.caller import users_stack_level
from torch_bdl.run.machine import memory_of
from torch_bdl.sampler.stage import SECOND

DAY = 86_400 * SECOND
# A result needs twice its size in memory: it is built in pieces, which are then concatenated.
COPIES = 2


def check_draws_fit(draws: int, weights: int, dtype: torch.dtype, device: torch.device) -> None:
    each, memory = COPIES * weights * dtype.itemsize, memory_of(device)
    if draws * each > memory:
        raise ValueError(
            f"{draws:,} draws of {weights:,} weights need about {draws * each / 1e9:,.0f} GB of "
            f"memory, and {device} has {memory / 1e9:,.0f} GB. Ask for num_samples="
            f"{max(1, min(400, int(memory / 4 / each)))}, use fit_network, which keeps fewer, or "
            "freeze most of the module with requires_grad_(False)."
        )


def check_result_fits(shape: tuple[int, ...], like: torch.Tensor, remedy: str) -> None:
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
