"""The private parts of torch that the tracer uses.

If one is removed, tracing fails. If one changes, the check of the program against the model fails.
Either way the model then runs for one particle at a time, with a warning.
"""

from typing import Any

import torch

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
    return None if node is None else (node._sequence_nr(), getattr(node, "_forward_cls", None))


def has_batching_rule(op: Any) -> bool:
    """Without one `vmap` loops over the rows, and says so on the terminal at every call."""
    keys = "FuncTorchBatched", "FuncTorchBatchedDecomposition"
    return any(torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), key) for key in keys)
