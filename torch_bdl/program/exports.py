"""Watch for varying values that pass from tensors into Python."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# These hand a tensor's values to Python, some without passing through the dispatcher.
_EXPORTS = {
    *("item", "tolist", "numpy", "__array__", "__dlpack__", "__deepcopy__"),
    *("__bool__", "__float__", "__int__", "__index__", "__complex__"),
}
_FROM_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}


class ExportWatch(TorchFunctionMode):
    """Notices values that leave torch, and so would be frozen into the record."""

    def __init__(self, varies: Callable[[Any], bool]) -> None:
        super().__init__()
        self.varies = varies
        self.exported = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "one_hot" and len(args) == 2 and args[1] > 0:  # Its own check calls .item().
            return (args[0].unsqueeze(-1) == torch.arange(args[1], device=args[0].device)).long()
        if name == "__getitem__":
            args = self._select_first(*args)
        if name in _EXPORTS:
            exported = args[0]
        elif name in _FROM_LISTS:
            exported = [a for a in (*args, *(kwargs or {}).values()) if isinstance(a, list | tuple)]
        else:
            exported = None
        if exported is not None and self.varies(exported):
            self.exported = True
        return func(*args, **(kwargs or {}))

    def _select_first(self, x: Tensor, index: Any) -> tuple[Tensor, Any]:
        """Apply each scalar index that varies by `index_select`, as torch would call .item()."""
        parts = list(index) if isinstance(index, tuple) else [index]
        for position, part in enumerate(parts):
            scalar = isinstance(part, Tensor) and not part.dim() and part.dtype == torch.long
            if not scalar or not self.varies(part):
                continue
            if any(earlier is ... for earlier in parts[:position]):
                axis = -sum(map(_axes_taken, parts[position:]))
            else:
                axis = sum(map(_axes_taken, parts[:position]))
            x = x.index_select(axis, part.where(part >= 0, part + x.shape[axis]).reshape(1))
            parts[position] = 0
        return x, tuple(parts) if isinstance(index, tuple) else parts[0]


def _axes_taken(index: Any) -> int:
    if isinstance(index, Tensor) and index.dtype == torch.bool:
        return index.dim()
    return 0 if index is None or index is ... or isinstance(index, bool) else 1
