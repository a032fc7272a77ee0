"""Which parts of a batch are the inputs, and which the targets."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from torch_bdl.network.inputs import takes
from torch_bdl.run.caller import users_stack_level

TARGET_KEYS = ("labels", "label", "targets", "target", "y")


@dataclass(frozen=True)
class BatchLayout:
    """The structure of the user's batches. A posterior stores that of its training data.

    Attributes:
        target: The position or the key of the targets. If None, the last or one of `TARGET_KEYS`.
        inputs: The number of inputs, in a batch that is a sequence.
        columns: The column names, if the inputs are a data frame.
    """

    target: int | str | None = None
    inputs: int | None = None
    columns: Sequence[str] | None = None

    def learnt_from(self, batch: Any) -> "BatchLayout":
        """Return the layout of a batch that has targets."""
        x, _ = self.split(batch)
        inputs = len(x) if isinstance(x, tuple) else None if isinstance(x, Mapping) else 1
        columns = [str(name) for name in x.columns] if hasattr(x, "columns") else None
        return BatchLayout(self._target_in(batch), inputs, columns)

    def split(self, batch: Any) -> tuple[Any, Any]:
        """Return the inputs and the targets."""
        target = self._target_in(batch)
        if isinstance(batch, Mapping):
            return {key: part for key, part in batch.items() if key != target}, batch[target]
        parts = _as_parts(batch)
        y = parts.pop(int(target))
        return _as_inputs(parts), y

    def for_prediction(
        self, batch: Any, module: nn.Module, fits_as_target: Callable[[Any, Any], bool]
    ) -> "BatchLayout":
        """Return the layout for `inputs_of`, given a batch that may or may not have targets."""
        if isinstance(batch, Mapping):
            return self
        parts = _as_parts(batch)
        has_target = self._has_target(parts, module, fits_as_target)
        return replace(self._by_position(), inputs=len(parts) - has_target)

    def inputs_of(self, batch: Any) -> Any:
        if isinstance(batch, Mapping):
            keys = [self.target] if isinstance(self.target, str) else TARGET_KEYS
            target = next((key for key in keys if key in batch), None)
            return {key: part for key, part in batch.items() if key != target}
        parts = _as_parts(batch)
        return _as_inputs(parts) if len(parts) == self.inputs else self.split(parts)[0]

    def in_column_order(self, x: Any) -> Any:
        """Reorder a data frame's columns as in training, if it has the same columns."""
        if self.columns is None or not hasattr(x, "columns"):
            return x
        own = {str(name): name for name in x.columns}
        if list(own) == list(self.columns) or sorted(own) != sorted(self.columns):
            return x
        return x[[own[name] for name in self.columns]]

    def _has_target(
        self, parts: list[Any], module: nn.Module, fits_as_target: Callable[[Any, Any], bool]
    ) -> bool:
        if len(parts) in (1, self.inputs):
            return False
        x, y = self._by_position().split(parts)
        as_in_training = self.inputs == len(parts) - 1
        if not (as_in_training or takes(module, *_as_parts(x))):
            return False
        if not takes(module, *parts):
            return True
        # The module has an optional argument, such as a mask, that the last part could fill.
        if not fits_as_target(x, y):
            return False
        if not as_in_training:
            warnings.warn(
                "The last part of each batch could be the targets or another input of the module. "
                "It was taken for the targets, and left out. If it is an input, give each batch "
                "as a dict whose keys are the arguments of forward().",
                stacklevel=users_stack_level(),
            )
        return True

    def _by_position(self) -> "BatchLayout":
        return replace(self, target=None) if isinstance(self.target, str) else self

    def _target_in(self, batch: Any) -> int | str:
        if isinstance(batch, Mapping):
            keys = [self.target] if isinstance(self.target, str) else TARGET_KEYS
            if (key := next((key for key in keys if key in batch), None)) is None:
                raise ValueError(
                    f"A batch has the keys {list(batch)}, and none of {list(keys)}. Name the "
                    "targets with one of those, or pass their key to fit_network as target=."
                )
            return key
        size = len(_as_parts(batch))
        if size < 2:
            raise ValueError("A batch has no targets. Let the dataset return (x, y), or a dict.")
        target = self.target if isinstance(self.target, int) else -1
        if not -size <= target < size:
            raise ValueError(f"target is {target}, but a batch has {size} parts. Count from 0.")
        return -1 if target == size - 1 else target


def _as_parts(batch: Any) -> list[Any]:
    return list(batch) if isinstance(batch, Sequence) else [batch]


def _as_inputs(parts: list[Any]) -> Any:
    x = parts[0] if len(parts) == 1 else parts
    return tuple(x) if isinstance(x, list) else x
