"""Read the user's state dicts, and sort their entries into those that vary and those shared."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_bdl.fit.own_buffers import make_parameters

Member = dict[str, Tensor]
"""A member's parameters and buffers, by the names that the module gives them. Tied ones once."""

# What `DataParallel`, `DistributedDataParallel` and `torch.compile` add to a name.
WRAPPERS = ("module", "_orig_mod")
# The attribute that lists the frozen weights that a saved file must hold, as the module that the
# user passes to `load_posterior` need not have them.
BROUGHT = "_torch_bdl_brought_weights"
# A batch norm's count of batches has no effect on predictions.
COUNTER = "num_batches_tracked"
MAX_LISTED = 4


def read_members(module: nn.Module, state_dicts: Any) -> list[Member]:
    """Copy each state dict as it arrives, since a generator may change the same tensors again.

    An entry that equals the module's, or the previous member's, is not copied.
    """
    if isinstance(state_dicts, Mapping | nn.Module | str | os.PathLike) or not isinstance(
        state_dicts, Iterable
    ):
        raise TypeError(
            f"state_dicts is a {type(state_dicts).__name__}. Give a list of state dicts, such as "
            "[member.state_dict() for member in members], even for one member."
        )
    members: list[Member] = []
    for number, state in enumerate(state_dicts):
        given = _renamed(module, state, f"state_dicts[{number}]")
        member = dict(members[-1]) if members else _tensors_of(module)
        for name, own in _tensors_of(module).items():
            value = given.get(name, own).detach().to(own.device, own.dtype)
            if not torch.equal(value, member[name]):
                member[name] = value.clone()
        members.append(member)
    if not members:
        raise ValueError("state_dicts is empty. Give at least one, or a fresh generator.")
    return members


def are_equal(first: Member, second: Member) -> bool:
    return all(_is_same(first[name], second[name]) for name in first if not name.endswith(COUNTER))


@torch.no_grad()
def load_shared(module: nn.Module, members: Sequence[Member], base: Member) -> list[str]:
    """Load `base` into the module, freeze what all members share, and return the other names."""
    parameters = dict(module.named_parameters())
    varying = [
        name
        for name in base
        if not name.endswith(COUNTER)
        and not all(_is_same(member[name], base[name]) for member in members)
    ]
    if integers := [name for name in varying if not base[name].is_floating_point()]:
        raise ValueError(
            f"The state dicts differ in {_listed(integers)}, and only floating-point entries may "
            "differ. If that is a counter that predictions do not use, leave it out of them."
        )
    trainable = [name for name, weight in parameters.items() if weight.requires_grad]
    if not parameters.keys() & varying:  # as with a single member
        varying += trainable or [name for name, p in parameters.items() if p.is_floating_point()]
    brought = [
        name
        for name, weight in parameters.items()
        if name not in varying and (name in trainable or not _is_same(weight, base[name]))
    ]
    setattr(module, BROUGHT, brought)
    for name, weight in parameters.items():
        weight.requires_grad_(name in varying)
    for name, own in _tensors_of(module).items():
        # Not in place: a member may hold the module's earlier value.
        holder = parameters[name] if name in parameters else module.get_buffer(name)
        holder.data = base[name].clone() if not _is_same(own, base[name]) else own
    return varying


def stacked(module: nn.Module, members: Sequence[Member], names: list[str]) -> dict[str, Tensor]:
    """Return the members as draws of the module's parameters, which now include all `names`."""
    make_parameters(module, names)
    return {name: torch.stack([member[name] for member in members]) for name in names}


def _tensors_of(module: nn.Module) -> Member:
    named = *module.named_parameters(), *module.named_buffers()
    return {name: tensor.detach() for name, tensor in named}


def _is_same(first: Tensor, second: Tensor) -> bool:
    return first.is_set_to(second) or torch.equal(first, second)


def _renamed(module: nn.Module, state: Any, label: str) -> Member:
    """Check a state dict, and return its tensors under the module's names."""
    if not isinstance(state, Mapping):
        raise TypeError(
            f"{label} is a {type(state).__name__}. Give what module.state_dict() returns, or what "
            "torch.load reads from a file of that."
        )
    first_names: dict[int, str] = {}
    own: dict[str, tuple[str, Tensor]] = {}
    for named in (module.named_parameters, module.named_buffers):
        for alias, tensor in named(remove_duplicate=False):
            own[alias] = first_names.setdefault(id(tensor), alias), tensor
    unwrapped = [_without_wrappers(alias) for alias in own]
    # If two names differ only by a wrapper's word, that word is the user's own.
    known = dict(zip(unwrapped, own.values(), strict=True)) if _are_unique(unwrapped) else {}

    def find(key: str) -> tuple[str, Tensor] | None:
        return own.get(key) or known.get(_without_wrappers(key))

    keys = [str(key) for key in state]
    prefix = next((p for p in _prefixes(keys) if all(find(k.removeprefix(p)) for k in keys)), "")
    found, unknown = {}, []
    for key, value in state.items():
        match = find(str(key).removeprefix(prefix))
        if match is None or not isinstance(value, Tensor):
            unknown.append(str(key))
            continue
        name, tensor = match
        if value.shape != tensor.shape:
            raise ValueError(
                f"{label} has {key!r} of shape {tuple(value.shape)}, but the module's has shape "
                f"{tuple(tensor.shape)}. Pass a module that is built like the members."
            )
        found[name] = value
    if unknown:
        raise ValueError(
            f"{label} has {_listed(unknown)}, which the module does not. Its names are "
            f"{_listed(list(own))}. Pass a module that is built like the members. From a trainer's "
            'checkpoint take only the weights, as in checkpoint["state_dict"].'
        )
    trainable = [name for name, weight in module.named_parameters() if weight.requires_grad]
    if missing := [name for name in trainable if name not in found]:
        raise ValueError(
            f"{label} lacks {_listed(missing)}. If all members share the module's own values of "
            "those, freeze them with requires_grad_(False)."
        )
    return found


def _prefixes(keys: list[str]) -> list[str]:
    """Return "" and the prefixes of all keys, such as the "model." of a trainer's own module."""
    first = keys[0] if keys else ""
    starts = [first[: index + 1] for index, letter in enumerate(first) if letter == "."]
    return ["", *(start for start in starts if all(key.startswith(start) for key in keys))]


def _without_wrappers(name: str) -> str:
    *owners, last = name.split(".")
    return ".".join([*(owner for owner in owners if owner not in WRAPPERS), last])


def _are_unique(names: list[str]) -> bool:
    return len(set(names)) == len(names)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(map(repr, names[:MAX_LISTED])) + more
