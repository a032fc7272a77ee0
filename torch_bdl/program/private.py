"""All the private parts of torch that this package uses. Check them with each new release of torch.

The tracer's are in the functions below. If one is removed, tracing fails. If one changes, the check
of the program against the model fails. Either way the model then runs for one particle at a time,
with a warning. The tracer also knows operators by name, and some names are private, such as
`_to_copy`, `_unsafe_view`, `_softmax`, `_is_all_true` and `_local_scalar_dense`. An operator that
it does not know is batched by `vmap`.

These attributes are used where they are needed, in `fit/`, `network/` and `target/`:

    nn.Module: `_parameters`, `_buffers`, `_modules`, `_forward_hooks`, `_forward_pre_hooks`
    a module from `torch.compile`: `_orig_mod`
    spectral normalisation: the class `_SpectralNorm`, and its `_u`
    Transform: `_inv`, and the class `_InverseTransform`
    Distribution: `_validate_args`
"""

from typing import Any

import torch
from torch import Tensor

try:
    from torch.utils._python_dispatch import TorchDispatchMode
except ImportError:

    class TorchDispatchMode:  # type: ignore[no-redef]
        def __enter__(self) -> None:
            raise RuntimeError("this release of torch has no TorchDispatchMode")

        def __exit__(self, *_: Any) -> None: ...


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Asking to skip Dynamo would import it, which takes longer than most runs.


def in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() != -1


def latest_node_number() -> int:
    """Return the number of the autograd node that this thread made last."""
    return torch.autograd._get_sequence_nr() - 1


def running_backward() -> tuple[int, Any] | None:
    """In a backward pass, return the running node's number, and its custom `Function` or None."""
    node = torch._C._current_autograd_node()
    return None if node is None else (node._sequence_nr(), custom_function(node))


def custom_function(node: Any) -> Any:
    """Return the custom `Function` that made this autograd node, or None."""
    return getattr(node, "_forward_cls", None)


def has_batching_rule(op: Any) -> bool:
    """Without one `vmap` loops over the rows, and says so on the terminal at every call."""
    keys = "FuncTorchBatched", "FuncTorchBatchedDecomposition"
    return any(torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), key) for key in keys)


def is_mutating(op: Any) -> bool:
    return op._schema.is_mutable


def arguments_of(op: Any) -> list[Any]:
    """Return the operator's parameters, each with a `name`, a `type` and a `default_value`."""
    return op._schema.arguments


def function_of(op: Any) -> Any:
    """Return torch's function of the operator's name, or the operator if there is none."""
    return getattr(torch._C._VariableFunctions, op.overloadpacket.__name__, op)


def storage_id(tensor: Tensor) -> int:
    """Return a number that the views of one tensor share. Unlike an address, it is never 0."""
    return tensor.untyped_storage()._cdata


def mark_dynamic(tensor: Tensor, axis: int) -> None:
    """Ask `torch.compile` for code that serves any length of this axis."""
    torch._dynamo.maybe_mark_dynamic(tensor, axis)
