"""What a target is built from: a model bound to its data, and the user's options."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform


@dataclass(frozen=True, eq=False)
class BoundModel:
    """A model bound to the arguments of `mcmc.run`, so that it is called without arguments.

    `functools.partial` would merge them with those of a model that is itself a partial, and so
    change the fingerprint that checkpoints hold.
    """

    model: Callable[..., Any]
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self) -> Any:
        return self.model(*self.args, **self.kwargs)


@dataclass(frozen=True, kw_only=True)
class TargetOptions:
    """The options that a target reads. `initial_params` is `MCMC`'s; the rest are the kernel's."""

    boundaries: str | Mapping[str, str] = "transform"
    initial_params: Mapping[str, Tensor] | None = None
    initial_particles: Mapping[str, Tensor] | None = None
    init_strategy: Callable[..., Any] | None = None
    jit_compile: bool = False
    max_plate_nesting: int | None = None
    transforms: Mapping[str, Transform] | None = None

    def check_dimension(self, dim: int, device: torch.device) -> None:
        """Let the kernel refuse a model that is too large, before tracing it takes any memory."""
