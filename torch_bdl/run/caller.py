"""What Pyro's `MCMC` knows and does not pass to a kernel, read from the call stack."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch.distributions import Transform

LIBRARIES = ("torch_bdl", "pyro", "torch")
UNKNOWN_PYRO = (
    "BirthDeathLangevin cannot find the chain's number and the transforms in this release of "
    "Pyro's MCMC, and without them its draws could be wrong. Upgrade torch-bdl, or install "
    "pyro-ppl 1.9."
)


class NoTransforms(dict[str, Transform]):
    """The empty transforms that `MCMC` is given when its chains run in other processes.

    `MCMC` keeps them for its later runs, where this type tells them from the user's own.
    """


class Caller(NamedTuple):
    """What was read from the frames of `MCMC`."""

    chain: int | None = None  # which of several chains is starting
    apart: bool = False  # whether the chains run in other processes than `MCMC`
    transforms: Mapping[str, Transform] | None = None  # that `MCMC` already has
    draws: int = 0  # that `MCMC` will ask for and keep
    # The model's arguments, if the chains have ended and `MCMC` is asking for transforms.
    finished: tuple[Any, Any] | None = None
    streamed: int = 0  # draws that `StreamingMCMC` will ask for and not keep
    chains: int = 1  # each of which makes that many draws


def find_caller(in_setup: bool = False) -> Caller:
    """Read the call stack. A kernel that is driven by code other than Pyro's gets the defaults.

    Raises:
        RuntimeError: With `in_setup`, if Pyro is the caller and its frames are not as expected.
            Guessing could give all chains one seed, or give the draws the wrong transforms.
    """
    caller, frame = Caller(), inspect.currentframe()
    from_pyro = found_call = found_owner = False
    while frame is not None:
        # Further out, a subclass of `MCMC` may be running in a module of its own.
        if from_pyro or frame.f_globals.get("__name__", "").startswith("pyro.infer.mcmc"):
            from_pyro, name, variables = True, frame.f_code.co_name, frame.f_locals
            owner: Any = variables.get("self")
            if name == "_gen_samples" and "chain_id" in variables:
                caller, found_call = caller._replace(chain=variables["chain_id"]), True
            elif name == "_set_transforms" and {"args", "kwargs"} <= set(variables):
                caller = caller._replace(finished=(variables["args"], variables["kwargs"]))
                found_call = True
            elif hasattr(owner, "chain_id") and not found_owner:  # a worker process
                caller, found_owner = caller._replace(chain=owner.chain_id, apart=True), True
            elif hasattr(owner, "transforms") and hasattr(owner, "sampler"):
                caller, found_owner = _with_mcmc(caller, owner), True
                break
        frame = frame.f_back
    if in_setup and from_pyro and not (found_call and found_owner):
        raise RuntimeError(UNKNOWN_PYRO)
    return caller


def _with_mcmc(caller: Caller, mcmc: Any) -> Caller:
    draws = getattr(mcmc, "num_samples", 0)
    keeps = any(kind.__name__ == "MCMC" for kind in type(mcmc).__mro__)
    return caller._replace(
        apart=caller.apart or hasattr(mcmc.sampler, "workers"),
        transforms=None if isinstance(mcmc.transforms, NoTransforms) else mcmc.transforms,
        draws=draws if keeps else 0,
        streamed=0 if keeps else draws,
        chains=getattr(mcmc, "num_chains", 1),
    )


def users_stack_level() -> int:
    """Return the `stacklevel` at which a warning names the line that called `mcmc.run`."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in LIBRARIES:
        level, frame = level + 1, frame.f_back
    return level
