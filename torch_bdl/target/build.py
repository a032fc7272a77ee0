"""Choose the kind of target from the kernel's arguments."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from torch_bdl.target.base import Target
from torch_bdl.target.function import FunctionTarget
from torch_bdl.target.model import ModelTarget
from torch_bdl.target.state import no_collection


@no_collection()
def build_target(
    model: Callable[..., Any] | None,
    potential_fn: Callable[[dict[str, Tensor]], Tensor] | None,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    *,
    boundaries: str | Mapping[str, str] = "transform",
    initial_params: Mapping[str, Tensor] | None = None,
    initial_particles: Mapping[str, Tensor] | None = None,
    jit_compile: bool = False,
    **for_model: Any,
) -> Target:
    """Return the target of `model(*args, **kwargs)` or of `potential_fn`, on today's data."""
    options = boundaries, initial_params, initial_particles, jit_compile
    if model is not None and potential_fn is None:
        return ModelTarget(model, args, kwargs, *options, **for_model)
    if potential_fn is not None and model is None:
        return FunctionTarget(potential_fn, *options)
    raise ValueError("Pass exactly one of model and potential_fn.")
