"""What Pyro's `MCMC` knows and does not pass to a kernel, read from the call stack."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch.distributions import Transform

LIBRARIES = ("torch_bdl", "pyro", "torch")


class NoTransforms(dict[str, Transform]):
    """What `MCMC` is given when its chains run in other processes. It keeps them for good."""


class Caller(NamedTuple):
    chain: int | None = None  # which of several chains is starting
    apart: bool = False  # whether the chains run in other processes than `MCMC`
    transforms: Mapping[str, Transform] | None = None  # that `MCMC` already has
    draws: int = 0  # that `MCMC` will ask for and keep
    # The model's arguments, if the chains have ended and `MCMC` is asking for transforms.
    finished: tuple[Any, Any] | None = None


def find_caller() -> Caller:
    """A kernel that is driven by other code gets the defaults."""
    caller, frame = Caller(), inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "pyro.infer.mcmc.api":
            owner: Any = frame.f_locals.get("self")
            if frame.f_code.co_name == "_gen_samples":
                caller = caller._replace(chain=frame.f_locals["chain_id"])
            elif frame.f_code.co_name == "_set_transforms":
                caller = caller._replace(
                    finished=(frame.f_locals["args"], frame.f_locals["kwargs"])
                )
            elif hasattr(owner, "chain_id"):  # a worker, which if it was forked sees `MCMC` too
                caller = caller._replace(chain=owner.chain_id, apart=True)
            elif hasattr(owner, "transforms") and hasattr(owner, "sampler"):
                return caller._replace(
                    apart=hasattr(owner.sampler, "workers"),
                    transforms=None
                    if isinstance(owner.transforms, NoTransforms)
                    else owner.transforms,
                    draws=owner.num_samples if type(owner).__name__ == "MCMC" else 0,
                )
        frame = frame.f_back
    return caller


def users_stack_level() -> int:
    """Return the `stacklevel` at which a warning names the line that called `mcmc.run`."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in LIBRARIES:
        level, frame = level + 1, frame.f_back
    return level
