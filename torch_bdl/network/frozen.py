"""Cache the outputs of a module's frozen part, so that only the sampled part runs at each step.

While the module runs, a tape records each operation that depends on a sampled weight. The other
tensors that those operations read are the features. Replaying the tape maps features to outputs.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from torch_bdl.core.changes import ignoring_warnings
from torch_bdl.core.ensemble import normal_like
from torch_bdl.network.data import Rows, TensorRows
from torch_bdl.network.forward import Forward, agree, forward
from torch_bdl.network.inputs import Inputs, count, rows_of
from torch_bdl.network.limits import SET_UP_LIMIT

# The most elements of cached features: 1 GB in float32.
KEPT_ELEMENTS = 2**28
# Rows that pass through the frozen part at once. Its activations may be large.
BLOCK_ROWS = 64
# These methods turn a tensor into Python values, which the tape cannot follow.
ESCAPES = {"__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy"}
IN_PLACE = {"__iadd__", "__isub__", "__imul__", "__itruediv__"}


@dataclass(frozen=True)
class _Slot:
    """Stands for a tensor in a recorded operation: an index into `_Tape.values`."""

    index: int


class _Tape(TorchFunctionMode):
    """Runs the module once, and records the operations that depend on the sampled weights."""

    def __init__(self, module: nn.Module, weights: Mapping[str, Tensor], x: Inputs) -> None:
        super().__init__()
        self.names = list(weights)
        self.values = list(weights.values())  # kept, so that no id is used twice
        self.reached = {id(weight): index for index, weight in enumerate(self.values)}
        self.read: list[int] = []  # slots of the tensors that depend on no sampled weight
        self.steps: list[tuple[Callable[..., Any], Any, Any]] = []
        self.escaped = False
        with self:
            self.outputs = forward(module, weights, x)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = (args, kwargs or {})
        found: list[Tensor] = []
        _map_nested(Tensor, found.append, given)
        if not any(id(tensor) in self.reached for tensor in found):
            return func(*args, **given[1])
        slots = _map_nested(Tensor, self._slot, given)
        result = func(*args, **given[1])
        self.escaped |= getattr(func, "__name__", "") in ESCAPES
        before = len(self.values)
        made = _map_nested(Tensor, self._new_slot, result)
        if len(self.values) > before:  # Skip calls that return no tensor, such as size().
            self.steps.append((func, slots, made))
        return result

    def _slot(self, tensor: Tensor) -> _Slot:
        if id(tensor) in self.reached:
            return _Slot(self.reached[id(tensor)])
        self.read.append(len(self.values))
        self.values.append(tensor if isinstance(tensor, nn.Parameter) else tensor.clone())
        return _Slot(self.read[-1])

    def _new_slot(self, tensor: Tensor) -> _Slot:
        self.reached[id(tensor)] = len(self.values)
        self.values.append(tensor)
        return _Slot(len(self.values) - 1)

    def replay(self, slots: list[int], weights: Mapping[str, Tensor], features: Inputs) -> Tensor:
        values = {index: self.values[index] for index in self.read}
        values |= dict(enumerate(weights[name] for name in self.names))
        values |= dict(zip(slots, features, strict=True))
        for function, given, made in self.steps:
            args, kwargs = _map_nested(_Slot, lambda slot: values[slot.index], given)
            name = getattr(function, "__name__", "")
            if name in IN_PLACE or (name.endswith("_") and not name.endswith("__")):
                args = (args[0].clone(), *args[1:])  # so that it cannot overwrite the features
            results: list[Tensor] = []
            _map_nested(Tensor, results.append, function(*args, **kwargs))
            _map_nested(_Slot, lambda slot: values.update({slot.index: results.pop(0)}), made)  # noqa: B023
        return values[self.reached[id(self.outputs)]]


@torch.no_grad()
def without_frozen_part(
    module: nn.Module, weights: Mapping[str, Tensor], rows: Rows
) -> tuple[Forward, Rows]:
    """Return the sampled part of the module and its cached inputs.

    If caching is impossible or saves nothing, return the whole module and `rows`.
    """
    whole = partial(forward, module), rows
    frozen = [weight for name, weight in module.named_parameters() if name not in weights]
    if not frozen:
        return whole
    # Perturb the weights: an adapter that starts at zero would hide an error in the tape.
    generator = torch.Generator(frozen[0].device).manual_seed(0)
    weights = {name: w + 0.02 * normal_like(w, generator) for name, w in weights.items()}
    x = rows.sample()[0]
    one, three = (_Tape(module, weights, rows_of(x, [0] * size)) for size in (1, 3))
    if one.escaped or one.read != three.read or id(one.outputs) not in one.reached:
        return whole
    slots = [i for i in one.read if one.values[i].shape != three.values[i].shape]
    if not slots or {id(w) for w in frozen} <= {id(one.values[i]) for i in one.read}:
        return whole
    if len(rows) * sum(one.values[i].numel() for i in slots) > KEPT_ELEMENTS:
        return whole

    def features_of(tape: _Tape, size: int) -> tuple[Tensor, ...] | None:
        if tape.read != one.read:
            return None
        fit = all(tape.values[i].shape == (size, *one.values[i].shape[1:]) for i in slots)
        return tuple(tape.values[i] for i in slots) if fit else None

    # If the tape has a fixed number of rows, as in x.view(1, -1), it is run by vmap over the rows.
    direct = partial(one.replay, slots)
    heads = [
        h
        for h in (direct, partial(_by_row, direct))
        if _reproduces(h, weights, features_of(three, 3), three.outputs)
    ]
    parts, targets = [], []
    limit, began = SET_UP_LIMIT.get(), time.perf_counter()
    for x, y in rows.blocks(BLOCK_ROWS):
        tape = _Tape(module, weights, x) if heads else one
        features = features_of(tape, count(x))
        if not heads or not _reproduces(heads[0], weights, features, tape.outputs):
            return whole
        parts.append(features)
        targets.append(y)
        if limit is not None and len(targets) > 1:  # One block is too few to time.
            done = sum(map(len, targets))
            seconds = (time.perf_counter() - began) * (len(rows) - done) / done
            limit.require(seconds, "Running the frozen part once on each row")
    return heads[0], TensorRows(tuple(map(torch.cat, zip(*parts, strict=True))), torch.cat(targets))


def _reproduces(
    head: Forward, weights: Mapping[str, Tensor], features: Inputs, outputs: Tensor
) -> bool:
    try:
        found = None if features is None else head(weights, features)
    except (RuntimeError, ValueError, IndexError):
        return False
    return found is not None and found.shape == outputs.shape and agree(outputs, found, 1e-4)


def _by_row(head: Forward, weights: Mapping[str, Tensor], features: Inputs) -> Tensor:
    with ignoring_warnings("There is a performance drop"):
        return vmap(lambda *row: head(weights, [part.unsqueeze(0) for part in row])[0])(*features)


def _map_nested(kind: type, function: Callable[[Any], Any], nest: Any) -> Any:
    """Apply the function to everything of that kind in nested tuples, lists and dicts."""
    if isinstance(nest, kind):
        return function(nest)
    if isinstance(nest, dict):
        return {key: _map_nested(kind, function, item) for key, item in nest.items()}
    if isinstance(nest, tuple | list):
        items = [_map_nested(kind, function, item) for item in nest]
        return items if isinstance(nest, list) else tuple(items)
    return nest
