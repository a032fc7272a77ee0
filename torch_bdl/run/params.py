"""The space in which `MCMC` must get its draws, so that its transforms give the sites' values."""

from collections.abc import Callable, Mapping

from torch import Tensor
from torch.distributions import Transform

from torch_bdl.run.caller import Caller
from torch_bdl.target import Target

ToParams = Callable[[Tensor], dict[str, Tensor]]
"""Map positions (N, dim) to {site: (N, *shape)}, in the space of the `params` of `MCMC`."""


def choose_to_params(target: Target, caller: Caller, own: Mapping[str, Transform]) -> ToParams:
    """Return the map for a model's draws. `own` are the transforms that the kernel offers."""
    theirs = caller.transforms
    if theirs is None and caller.apart:
        # The first process's transforms may be from other data, so it is given none.
        return target.constrain
    if theirs is None or theirs is own:
        return target.to_params

    def in_their_space(x: Tensor) -> dict[str, Tensor]:
        values = target.constrain(x)
        return target.to_params(x) | {s: to(values[s]) for s, to in theirs.items() if s in values}

    return in_their_space
