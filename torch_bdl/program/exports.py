"""Detect exports: varying values that leave torch for Python, as by `.item()` or `.numpy()`.

The recording cannot see what Python does with such a value. So an export is either recorded as a
branch, or makes the function untraceable.
"""

import inspect
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_bdl.program import substitutes
from torch_bdl.program.memory import Memory
from torch_bdl.program.nodes import leaves
from torch_bdl.program.private import custom_function

# These hand a tensor's values to Python without passing through the dispatcher.
_EXPORTS = {"tolist", "numpy", "__array__", "__dlpack__", "__deepcopy__", "apply_", "map_", "map2_"}
# These do pass through the dispatcher, except inside a constructor such as torch.Tensor([x]).
_NUMBERS = {"item", "__bool__", "__int__", "__index__", "__float__", "__complex__"}
_FROM_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
# These take the sizes of their results from a tensor.
_READ_SIZES = {"tensor_split", "_pack_padded_sequence", "_pad_packed_sequence"}
# These use only a tensor's metadata, not its values. So do names such as `is_*` and `*_as`.
_METADATA = {
    *("__get__", "__set__", "__delete__", "__len__", "__hash__", "__dir__", "size", "dim"),
    *("ndimension", "numel", "nelement", "stride", "storage_offset", "element_size", "dim_order"),
    *("get_device", "has_names", "untyped_storage", "type", "to", "result_type", "new"),
    *("new_tensor", "grad", "backward", "register_hook", "retain_grad", "_is_view"),
}
# These pass every argument to the dispatcher. They are most of a long trace, so are not checked.
_COMMON = {
    *("add", "sub", "mul", "div", "neg", "pow", "__rsub__", "__rdiv__", "__pow__", "exp", "log"),
    *("sqrt", "sum", "logsumexp", "stack", "expand", "unsqueeze", "__getitem__"),
}
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(str(Path(file).parents[depth]) for file, depth in ((__file__, 1), (torch.__file__, 1))),
    "<frozen",
)
_DISTRIBUTIONS = "torch.distributions.", "pyro.distributions.", "pyro.ops.", "torch_bdl.target."


class ExportWatch(TorchFunctionMode):
    """Reports values that leave torch, and rewrites the calls that can avoid exporting them."""

    def __init__(
        self,
        memory: Memory,
        on_export: Callable[..., None],
        branches: Callable[[], int],
    ) -> None:
        super().__init__()
        self.memory, self.varies = memory, memory.varies
        self.on_export, self.branches = on_export, branches

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        self.memory.origins.function = func
        if name == "one_hot" and len(args) == 2 and args[1] > 0:  # Its own check calls .item().
            return (args[0].unsqueeze(-1) == torch.arange(args[1], device=args[0].device)).long()
        if name == "cumprod" and len(args) + len(kwargs) == 2 and args and self.varies(args[0]):
            x, axis = args[0], kwargs.get("dim", args[-1])
            if x.is_floating_point() and x.dim() and x.numel() and isinstance(axis, int):
                return substitutes.cumprod(x, axis)
        if name in ("__getitem__", "__setitem__"):
            args = (args[0], self._stack_index_lists(args[1]), *args[2:])
        if name == "__getitem__":
            args = self._select_first(*args)
        if name in _FROM_LISTS:
            if self.varies([a for a in (*args, *kwargs.values()) if isinstance(a, list | tuple)]):
                self.on_export()
        elif name in _EXPORTS and self.varies(args):
            self.on_export()
        elif (name in _REWRITTEN or name in _NUMBERS) and self.varies(args):
            before = self.branches()
            result = _REWRITTEN.get(name, lambda f, *a: f(*a))(func, *args, **kwargs)
            if name in _NUMBERS and self.branches() == before:
                self.on_export()
            return result
        shape_only = name in _METADATA or name.startswith("is_") or name.endswith(("_as", "_like"))
        if shape_only or name in _COMMON:
            return func(*args, **kwargs)
        return self._call_checking_reads(name, func, args, kwargs)

    def _call_checking_reads(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        """Make a call, and check that each varying argument reached a recorded operation.

        If one did not, torch may have read it directly, as `tensor_split` reads its indices. An
        integer tensor then counts as a branch. Any other makes the function untraceable.
        """
        memory, outer = self.memory, self.memory.unread
        memory.unread = {}
        try:
            if name in _READ_SIZES:
                for tensor in filter(self.varies, leaves((args, kwargs))):
                    if not tensor.is_floating_point():
                        _branch_on(tensor)
            memory.expect_reads((args, kwargs))
            result = func(*args, **kwargs)
            memory.note_reads(result)
            unread = [] if result is NotImplemented else list(memory.unread.values())
        finally:
            memory.unread = outer
        for tensor in filter(Tensor.numel, unread):
            if tensor.is_floating_point() or tensor.is_complex():
                self.on_export(f"it passes a latent value to {name}, which cannot be traced")
            else:
                _branch_on(tensor)
        return result

    def _stack_index_lists(self, index: Any) -> Any:
        """Turn each list of varying indices into a tensor, or torch would read their values."""

        def stacked(part: Any) -> Any:
            if not isinstance(part, list | tuple):
                return (
                    torch.as_tensor(part).reshape(())
                    if torch.as_tensor(part).numel() == 1
                    else part
                )
            return torch.stack([stacked(item) for item in part])

        if isinstance(index, list) and self.varies(index):  # Torch may treat this list as a tuple.
            self.on_export()
        if not isinstance(index, tuple):
            return index
        return tuple(
            stacked(p) if isinstance(p, list | tuple) and self.varies(p) else p for p in index
        )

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


def _branch_on(tensor: Tensor) -> None:
    """Record a branch on these integers. A row is on the path only if it gives the same ones."""
    bool((tensor == tensor.new_tensor(tensor.tolist())).all())


# Each is rewritten to export one boolean or integer, which can be recorded as a branch.
_REWRITTEN: dict[str, Callable[..., Any]] = {
    "__bool__": lambda func, x: func(x != 0 if x.is_floating_point() else x),
    "__int__": lambda func, x: func(x.long()),
    "equal": lambda func, a, b: a.shape == b.shape and bool((a == b).all()),
    "allclose": lambda func, *args, **kwargs: bool(torch.isclose(*args, **kwargs).all()),
    # Printing a tensor, or putting it in an error message, does not affect the result.
    "__repr__": lambda *_, **__: "tensor(...)",
    "__format__": lambda *_, **__: "tensor(...)",
}


def exports_values(func: Any, args: Any, kwargs: Any) -> bool:
    """Whether the call may read a tensor's values where the dispatcher does not see it."""
    name, given = getattr(func, "__name__", ""), (*args, *kwargs.values())
    if name in _FROM_LISTS:
        return any(isinstance(part, list | tuple) and _holds_tensor(part) for part in given)
    return (
        name in _EXPORTS or name in _NUMBERS or (name in _READ_SIZES and _holds_tensor(given[1:]))
    )


def _holds_tensor(item: Any) -> bool:
    return (
        any(map(_holds_tensor, item)) if isinstance(item, list | tuple) else torch.is_tensor(item)
    )


def users_line() -> str:
    """Name the innermost source line on the stack that is outside installed libraries, if any."""
    for frame in _stack():
        if not frame.f_code.co_filename.startswith(_LIBRARIES):
            return f" (at {frame.f_code.co_filename}, line {frame.f_lineno})"
    return ""


def in_distribution() -> bool:
    """Whether a distribution, a transform or `torch_bdl.target` called the current operation."""
    for frame in _stack():
        module = frame.f_globals.get("__name__", "")
        if module.startswith(_DISTRIBUTIONS):
            return True
        if not module.startswith(("torch.", "torch_bdl.program.")):
            break
    return False


def enclosing_function() -> Any:
    """Return the outermost `torch.autograd.Function` that is running, or None."""
    kinds: list[Any] = [torch.autograd.Function]
    for kind in kinds:
        kinds += kind.__subclasses__()
    by_code = {getattr(inspect.unwrap(kind.forward), "__code__", None): kind for kind in kinds}
    found = None
    for frame in _stack():
        if (code := frame.f_code) in by_code:
            # Subclasses may share one `forward`. Its `ctx` argument, if any, identifies the class.
            first = frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None
            found = custom_function(first) or by_code[code]
    return found


def _stack() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _axes_taken(index: Any) -> int:
    if isinstance(index, Tensor) and index.dtype == torch.bool:
        return index.dim()
    return 0 if index is None or index is ... or isinstance(index, bool) else 1
