"""Find the values that must equal torch's to the last bit.

A program may round differently from the model: it turns x / 7 into x * (1 / 7), for example. That
is harmless until a value meets a jump, such as a comparison, a rounding or a cast to an integer.
There the last bit decides the result, so everything that leads to a jump is computed as torch does.
"""

import math
from collections.abc import Iterable
from operator import getitem
from typing import NamedTuple

from torch_bdl.program.nodes import Node, Recording

COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
# These return floats that are constant between jumps.
ROUNDINGS = {"floor", "ceil", "round", "trunc", "sign", "sgn", "heaviside", "floor_divide", "histc"}
# These jump too, but vary between the jumps.
REMAINDERS = {"remainder", "fmod", "frac", "threshold", "hardshrink", "copysign"}
# These copy elements from any of their arguments, so one discrete argument makes them discrete.
_SELECTIONS = {"where", "masked_fill", "cat", "stack", "index_put"}


class Exactness(NamedTuple):
    """Two sets of a recording's nodes.

    Attributes:
        exact: Those that lead to a jump, and the jumps themselves.
        discrete: Those that are constant between jumps, as whole numbers are. They can sit
            exactly on a threshold for a whole region of the posterior.
    """

    exact: set[Node]
    discrete: set[Node]


def find_exact(recording: Recording) -> Exactness:
    """Return which nodes must be exact, and which are discrete."""
    discrete: set[Node] = set()
    gradients: set[Node] = set()
    for node in recording.nodes:
        enough = any if node.name in _SELECTIONS else all
        numbers = [part for part in node.inputs if _may_round(part)]
        inherits = enough(part in discrete for part in numbers) if numbers else bool(node.inputs)
        if inherits or _is_stepped(node):
            discrete.add(node)
        if node.backward or not gradients.isdisjoint(node.inputs):
            gradients.add(node)

    # A gradient only guides proposals, so a jump that nothing else depends on needs no care.
    outputs = [o for i, o in enumerate(recording.outputs) if i == 0 or o not in gradients]
    values = ancestors(recording, (*outputs, *recording.guards))
    # Distributions compare nearly every value with the edge of its support. If the value is
    # continuous, rounding moves that edge by no more than it moves the value.
    jumps = (
        node
        for node in values
        if _is_jump(node) and (not node.support_check or discrete.issuperset(node.inputs))
    )
    return Exactness(ancestors(recording, jumps, conditions=False), discrete)


def ancestors(recording: Recording, ends: Iterable[object], conditions: bool = True) -> set[Node]:
    """Return the nodes among `ends`, and all that they are computed from."""
    found = {node for node in ends if isinstance(node, Node)}
    for node in reversed(recording.nodes):
        if node in found:
            found.update(node.inputs, node.conditions if conditions else ())
    return found


def _may_round(node: Node) -> bool:
    return node.dtype is None or node.dtype.is_floating_point or node.dtype.is_complex


def _is_stepped(node: Node) -> bool:
    return not _may_round(node) or node.name in ROUNDINGS or bool(node.kwargs.get("rounding_mode"))


def _is_jump(node: Node) -> bool:
    if node.name in ("isnan", "isinf") or _tests_finiteness(node):
        return False
    if node.op is getitem:
        # A factorisation's status and pivots are internal to it, and are not jumps of the model.
        return not _may_round(node) and "linalg" not in node.args[0].name
    return (_is_stepped(node) or node.name in REMAINDERS) and any(map(_may_round, node.inputs))


def _tests_finiteness(node: Node) -> bool:
    """Whether this is x == x or a comparison with infinity, of which `isfinite` is made."""
    if node.name not in COMPARISONS:
        return False
    a, b = node.args
    return a is b or (isinstance(b, float) and math.isinf(b))
