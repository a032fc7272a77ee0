"""The base class of a run's immutable state, and helpers that work on its fields."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_bdl.core.ensemble import Ensemble

TYPES: dict[str, type] = {"Ensemble": Ensemble}
"""Every `Record` subclass, and `Ensemble`, by class name."""

AnyRecord = TypeVar("AnyRecord", bound="Record")


class Record:
    """Base of the frozen dataclasses that hold a run's state."""

    def __init_subclass__(cls) -> None:
        if TYPES.get(cls.__name__, cls).__module__ != cls.__module__:
            raise TypeError(f"There is already a record called {cls.__name__}. Choose a new name.")
        TYPES[cls.__name__] = cls


def parts(record: Any) -> dict[str, Any]:
    """Return the fields of a `Record` or an `Ensemble` by name."""
    names = [field.name for field in fields(record)] if is_dataclass(record) else record._fields
    return {name: getattr(record, name) for name in names}


def converted(record: AnyRecord, dtype: torch.dtype) -> AnyRecord:
    """Return a record of floating-point tensors with all of them in `dtype`."""
    build: Callable[..., AnyRecord] = type(record)
    return build(
        **{k: v.to(dtype) if isinstance(v, Tensor) else v for k, v in parts(record).items()}
    )
