"""Find the parameters that a likelihood function holds, and call it with other values for them.

The function is never modified. Each torch operation that it calls is given the new value in place
of the parameter, so it does not matter whether a module, a closure or a global holds that.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

from torch_bdl.target.state import private_rng, validation

Function = Callable[[Tensor], Distribution]

# The search for a parameter's name follows at most this many references from the function.
NAME_DEPTH = 5


class Found(NamedTuple):
    """A function's parameters, by name."""

    reached: dict[str, Tensor]
    unreached: dict[str, Tensor]  # those whose values cannot be replaced, or that get no gradient


@torch.inference_mode(False)
@torch.enable_grad()
def find_parameters(function: Function, outputs: Tensor, holder: Any) -> Found:
    """Return the tensors that require a gradient, and that the function uses for these outputs.

    They are named as `holder` knows them.
    """
    outputs = outputs.detach().clone()
    with validation(False), private_rng(0):
        with _Watch() as watch:
            distribution = function(outputs)
        y = example_targets(distribution, outputs)
        leaves = leaves_of(distribution.log_prob(y))
        stand_ins = [leaf.detach().clone().requires_grad_() for leaf in leaves]
        replaced = leaves_of(called_with(function, outputs, leaves, stand_ins).log_prob(y))
    used = {id(leaf) for leaf in replaced}
    pairs = zip(leaves, stand_ins, strict=True)
    reached = {id(leaf) for leaf, new in pairs if id(new) in used and id(leaf) not in used}
    known = _names(holder)
    # A tensor that the function creates in each call has no name, and is not a parameter.
    everything = {id(leaf): leaf for leaf in leaves if id(leaf) in used | reached}
    everything |= {key: leaf for key, leaf in watch.read.items() if key in known}
    found = Found({}, {})
    for index, (key, leaf) in enumerate(everything.items()):
        name = known.get(key, f"parameter_{index}")
        if name in found.reached | found.unreached:
            name = f"{name}_{index}"
        (found.reached if key in reached else found.unreached)[name] = leaf
    return found


def called_with(
    function: Function, outputs: Tensor, parameters: Sequence[Tensor], values: Sequence[Tensor]
) -> Distribution:
    """Return `function(outputs)` as if each parameter had its new value."""
    new = {id(parameter): value for parameter, value in zip(parameters, values, strict=True)}
    with _Replace(new):
        distribution = function(outputs)
    # A distribution may keep a parameter as it is, and first compute with it in log_prob.
    return _replaced(distribution, new)


def example_targets(distribution: Distribution, outputs: Tensor) -> Tensor:
    try:
        return distribution.sample().detach()
    except (NotImplementedError, RuntimeError, ValueError):
        return outputs.new_zeros(distribution.batch_shape + distribution.event_shape)


def leaves_of(result: Tensor) -> list[Tensor]:
    """Return the tensors that `result.backward()` would give a gradient, in a fixed order."""
    leaves, seen = [], set()
    waiting: list[Any] = [result.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                leaves.append(node.variable)
            waiting += [earlier for earlier, _ in reversed(node.next_functions)]
    return leaves


class _Watch(TorchFunctionMode):
    """Notes each parameter whose values are read, even if no gradient follows, as in `item()`."""

    def __init__(self) -> None:
        super().__init__()
        self.read: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not isinstance(result, torch.Size | torch.dtype | torch.device):
            for each in (*args, *(kwargs or {}).values()):
                if isinstance(each, Tensor) and each.requires_grad and each.is_leaf:
                    self.read[id(each)] = each
        return result


class _Replace(TorchFunctionMode):
    def __init__(self, new: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.new = new

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*_replaced(args, self.new), **_replaced(kwargs or {}, self.new))


def _replaced(item: Any, new: Mapping[int, Tensor]) -> Any:
    """Return the item with the new tensors in it. What holds one is copied, and not changed."""
    if isinstance(item, Tensor):
        return new.get(id(item), item)
    if type(item) in (list, tuple):
        return type(item)(_replaced(part, new) for part in item)
    if type(item) is dict:
        return {key: _replaced(part, new) for key, part in item.items()}
    if isinstance(item, Distribution | Transform):
        attributes = dict(vars(item))
        if type(item).__name__ != "_InverseTransform" and "_inv" in attributes:
            attributes["_inv"] = None  # a cached inverse, which points back at the original
        item = copy.copy(item)
        vars(item).update(_replaced(attributes, new))
    return item


def _names(holder: Any) -> dict[int, str]:
    """Return the name under which the holder knows each tensor, by the tensor's id."""
    names: dict[int, str] = {}
    level: list[tuple[str, Any]] = [("", holder)]
    seen = {}  # It keeps each item alive, so that no id is used twice.
    for _ in range(NAME_DEPTH):
        below = []
        for path, item in level:
            if isinstance(item, Tensor):
                names.setdefault(id(item), path)
            elif id(item) not in seen:
                seen[id(item)] = item
                below += [(f"{path}.{key}".strip("."), part) for key, part in _parts(item)]
        level = below
    return names


def _parts(item: Any) -> Iterator[tuple[Any, Any]]:
    """Yield what the item refers to, each with its name. An empty name adds nothing to a path."""
    if isinstance(item, nn.Module):
        yield from item.named_parameters()
        yield from vars(item).items()
    elif isinstance(item, MethodType):
        yield from [("", item.__self__), ("", item.__func__)]
    elif isinstance(item, partial):
        yield from item.keywords.items()
        yield from ((f"argument_{index}", part) for index, part in enumerate(item.args))
        yield "", item.func
    elif isinstance(item, FunctionType):
        yield from _variables(item)
    elif isinstance(item, dict):
        yield from item.items()
    elif isinstance(item, list | tuple):
        yield from enumerate(item)
    elif not isinstance(item, type | ModuleType):
        yield from getattr(item, "__dict__", {}).items()


def _variables(function: FunctionType) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # The variable has no value yet.
            continue
    arguments = code.co_varnames[: code.co_argcount]
    yield from zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False)
    yield from (function.__kwdefaults__ or {}).items()
    scope = function.__globals__
    yield from ((name, scope[name]) for name in code.co_names if name in scope)
