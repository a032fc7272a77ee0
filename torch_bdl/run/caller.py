"""What Pyro's `MCMC` knows and does not pass to a kernel, read from the call stack."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch.distributions import Transform

LIBRARIES = ("torch_bdl", "pyro")


class Caller(NamedTuple):
    chain: int | None = None  # which of several chains is starting
    after_run: bool = False  # the chains ran in other processes; only the transforms are wanted
    transforms: Mapping[str, Transform] = {}  # as given to MCMC(transforms=...)
    draws: int = 0  # that `MCMC` will ask for and keep


def find_caller() -> Caller:
    """Call this from `setup`. A kernel that is driven by other code gets the defaults."""
    caller, frame = Caller(), inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "pyro.infer.mcmc.api":
            owner: Any = frame.f_locals.get("self")
            if frame.f_code.co_name == "_gen_samples":
                caller = caller._replace(chain=frame.f_locals["chain_id"])
            elif frame.f_code.co_name == "_set_transforms":
                return Caller(after_run=True)
            elif hasattr(owner, "chain_id"):  # a worker process
                return caller._replace(chain=getattr(owner, "chain_id", None))
            elif hasattr(owner, "transforms"):
                draws = owner.num_samples if type(owner).__name__ == "MCMC" else 0
                return caller._replace(transforms=owner.transforms or {}, draws=draws)
        frame = frame.f_back
    return caller


def users_stack_level() -> int:
    """Return the `stacklevel` at which a warning names the line that called `mcmc.run`."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in LIBRARIES:
        level, frame = level + 1, frame.f_back
    return level
