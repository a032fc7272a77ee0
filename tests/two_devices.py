"""A second device for whole runs: CPU tensors that say they are on CUDA, and act so when mixed.

It sees what Python calls, and not the backward pass. So it shows a stray device in this package's
own code, and says nothing of a real GPU's kernels.
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode

from torch_bdl.program import replay
from torch_bdl.program.nodes import leaves, map_leaves
from torch_bdl.program.record import record_calls

OTHER, CPU = torch.device("cuda", 0), torch.device("cpu")
GENERATOR = torch.Generator
# These take tensors from any device.
MIXING = {
    "copy_",
    "to",
    "grad",
    "backward",
    "new_tensor",
    "type_as",
    "expand_as",
    "view_as",
    "apply",
    "_has_compatible_shallow_copy_type",  # nn.Module.to calls this and the next
    "__set__",
}


def is_other(device):
    return isinstance(device, str | torch.device) and torch.device(device).type == "cuda"


class Generator(GENERATOR):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.other = is_other(device)
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return OTHER if self.other else CPU


def memory(tensor):
    with torch._C.DisableTorchFunction():
        return torch.func.debug_unwrap(tensor).untyped_storage()  # `vmap` wraps its tensors.


def marked(tensor):
    return getattr(memory(tensor), "other", False)


class TwoDevices(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        tensors = [leaf for leaf in leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        other = any(map(marked, tensors))
        if name == "__get__" and func.__self__.__name__ in ("device", "is_cpu"):
            return (OTHER if other else CPU) if func.__self__.__name__ == "device" else not other
        if name in ("numpy", "__array__") and other:
            raise TypeError("A tensor on the other device was given to NumPy.")
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, args, kwargs)
        wanted = other if kwargs.get("device") is None else is_other(kwargs["device"])
        if name in ("new_tensor", "expand_as", "view_as") and "device" not in kwargs:
            wanted = marked(args[0])
        if "device" in kwargs:
            kwargs["device"] = CPU
        elif name in ("__getitem__", "__setitem__") and not marked(args[0]) and other:
            raise RuntimeError(f"{name} of a CPU tensor was given one on the other device.")
        elif (
            other
            and name not in {*MIXING, "__getitem__", "__setitem__"}
            and any(t.dim() and not marked(t) for t in tensors)
        ):
            raise RuntimeError(f"{name} was given tensors on two devices.")
        if (
            kwargs.get("generator") is not None
            and getattr(kwargs["generator"], "other", False) != wanted
        ):
            raise RuntimeError(f"{name} was given a generator of another device.")
        result = func(*args, **kwargs)
        if (
            name in ("as_tensor", "asarray")
            and isinstance(args[0], torch.Tensor)
            and marked(args[0]) != wanted
        ):
            result = result.clone()
        given = {id(memory(tensor)) for tensor in tensors}
        for leaf in leaves(result):
            if wanted and isinstance(leaf, torch.Tensor) and id(memory(leaf)) not in given:
                memory(leaf).other = True
        return result

    def _moved(self, name, args, kwargs):
        tensor, wanted = args[0], {"cpu": False, "cuda": True}.get(name, marked(args[0]))
        for leaf in leaves((args[1:], kwargs)):
            if isinstance(leaf, str | torch.device | torch.Tensor):
                wanted = marked(leaf) if isinstance(leaf, torch.Tensor) else is_other(leaf)
        rest, options = map_leaves(lambda leaf: CPU if is_other(leaf) else leaf, (args[1:], kwargs))
        result = tensor.to(*rest, **options) if name == "to" else tensor
        if result is tensor and wanted != marked(tensor):
            result = tensor.clone()
        memory(result).other = wanted
        return result


def with_marked_constants(function, examples):
    """Record a network's gradient, and mark the constants that its backward pass made unseen.

    A stray tensor in its forward pass has already raised, while it was recorded.
    """
    sources, nodes, outputs = record_calls(function, examples)
    for leaf in leaves([node.args for node in nodes]):
        if marked(examples[0]) and isinstance(leaf, torch.Tensor) and leaf.dim():
            memory(leaf).other = True
    return sources, nodes, outputs


@contextmanager
def two_devices():
    with (
        patch.object(torch, "Generator", Generator),
        patch.object(replay, "record_calls", with_marked_constants),
        patch.object(
            torch.cuda, "get_device_properties", lambda _: type("", (), {"total_memory": 1e11})
        ),
        TwoDevices(),
    ):
        yield OTHER
