"""Immutable state that turns into plain tensors and numbers, and back.

The names and fields of every `Record` are part of the checkpoint format. A new field needs a
default; any other change needs a new format version and a migration in `checkpoint.py`.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble

_TYPES: dict[str, type] = {"Ensemble": Ensemble}


class Record:
    """Base of the frozen dataclasses that a checkpoint may hold."""

    def __init_subclass__(cls) -> None:
        if _TYPES.get(cls.__name__, cls).__module__ != cls.__module__:
            raise TypeError(f"Checkpoints already hold another {cls.__name__}. Choose a new name.")
        _TYPES[cls.__name__] = cls


def to_plain(value: Any) -> Any:
    """Return dicts, lists, numbers, strings and CPU tensors that share no memory with `value`."""
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, Ensemble):
        names = list(value._fields)
    elif isinstance(value, Record) and is_dataclass(value):
        names = [field.name for field in fields(value)]
    elif isinstance(value, tuple):
        return [to_plain(item) for item in value]
    elif value is None or isinstance(value, bool | int | float | str):
        return value
    else:
        raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}; make it a Record.")
    return {"type": type(value).__name__} | {name: to_plain(getattr(value, name)) for name in names}


def from_plain(value: Any, device: torch.device) -> Any:
    """Undo `to_plain`, with every tensor on `device`."""
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if isinstance(value, list):
        return tuple(from_plain(item, device) for item in value)
    if isinstance(value, dict):
        content = {name: from_plain(item, device) for name, item in value.items() if name != "type"}
        return _TYPES[value["type"]](**content)
    return value
