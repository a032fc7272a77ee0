"""Find which call in the user's code each recorded operation comes from."""

import inspect
import linecache
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch.overrides import resolve_name

from torch_bdl.program.private import latest_node_number, running_backward

Result = TypeVar("Result")

# Code in these packages is not the user's. Pyro sums out discrete sites with opt_einsum.
_PACKAGES = {"torch", "pyro", "torch_bdl", "opt_einsum", *sys.stdlib_module_names}
_WORDS = {
    "__getitem__": "indexing",
    "__setitem__": "assignment by index",
    "gather": "indexing (torch.gather)",
}
# A longer source line is cut to this many characters.
MAX_SOURCE = 120


class Origin(NamedTuple):
    """A torch function or an `autograd.Function` class, and where it was called."""

    function: Any
    file: str = ""
    line: int = 0
    label: str = ""  # from `labelled`, if none of the user's lines is nearer

    @property
    def operation(self) -> str:
        name = getattr(self.function, "__name__", "an operation")
        if isinstance(self.function, type):
            return f"{name}.apply"
        public = resolve_name(self.function) or name
        return _WORDS.get(name) or public.replace("Tensor.", "").replace("__", "")

    @property
    def place(self) -> str:
        """A phrase that starts with a space, or "" if the place is unknown."""
        if not self.file:
            return self.label and f" in {self.label}"
        source = linecache.getline(self.file, self.line).strip()
        if len(source) > MAX_SOURCE:
            source = f"{source[:MAX_SOURCE]} …"
        return f" at {self.file}, line {self.line}" + (source and f": `{source}`")


def labelled(label: str, function: Callable[..., Result], *args: Any) -> Result:
    """Call a function that has none of the user's lines. `locate` finds `label` on the stack."""
    return function(*args)


def locate(function: Any) -> Origin:
    """Return the origin of a call of `function` that is being recorded now."""
    frame, fallback = inspect.currentframe(), Origin(function)
    while frame is not None:
        module = frame.f_globals.get("__name__") or ""
        if module.partition(".")[0] not in _PACKAGES:
            return Origin(function, frame.f_code.co_filename, frame.f_lineno)
        if frame.f_code is labelled.__code__:
            return Origin(function, label=frame.f_locals["label"])
        if module == "torch_bdl.program.record" and frame.f_code.co_name == "run":
            break  # The frames beyond it started the sampler.
        if not fallback.file and module.startswith("pyro.contrib."):  # It has whole models.
            fallback = Origin(function, frame.f_code.co_filename, frame.f_lineno)
        frame = frame.f_back
    return fallback


class Origins:
    """Gives each operation its origin. One in a backward pass gets that of its forward pass."""

    def __init__(self) -> None:
        self.function: Any = None  # the outermost torch function that was called last
        self._forward: dict[int, Origin] = {}  # by the number of its node in the autograd graph

    def current(self) -> Origin | None:
        if self.function is None:
            return None
        try:
            backward, latest = running_backward(), latest_node_number()
        except AttributeError:  # If torch drops these private functions, only a note is lost.
            return None
        if backward:
            number, custom = backward
            return locate(custom) if custom else self._forward.get(number)
        origin = locate(self.function)
        # Autograd has just made this operation's node. If it needs none, the number is taken.
        self._forward.setdefault(latest, origin)
        return origin
