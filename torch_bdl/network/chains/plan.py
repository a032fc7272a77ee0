"""What `fit_network` chooses about a network's chains, beyond the kernel's options."""

from collections.abc import Sequence
from typing import NamedTuple

from torch_bdl.network.task import Task


class ChainSetting(NamedTuple):
    learning_rate: float  # times the base learning rate
    weight_decay: float  # times the base weight decay
    weight_noise: float  # times the root mean square of the parameter's distance from its centre


class ChainPlan(NamedTuple):
    sweep_steps: int = 100  # steps in a sweep of an approximate dynamics
    step_factor: float = 1.0  # multiplies the step size of "sghmc"
    held_out: Task | None = None  # the rows that score the chains in warm-up
    adamw: Sequence[ChainSetting] = ()  # if given, the chains run AdamW, one with each


DEFAULT_PLAN = ChainPlan()
