"""Steps that give torch's own result to the last bit, for the nodes that `exact.py` finds."""

from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.algebra import Value
from torch_bdl.program.exact import COMPARISONS, REMAINDERS, ROUNDINGS
from torch_bdl.program.lower import EXACT, Lowering, by_vmap, is_floating, rule
from torch_bdl.program.nodes import Node, laid_out, leaves

aten = torch.ops.aten

# The usual rules for these are exact: they move or select numbers, or have one correct rounding.
_ALREADY_EXACT = {
    *COMPARISONS,
    *ROUNDINGS,
    *REMAINDERS,
    *("detach", "alias", "clone", "expand", "lift_fresh", "lift_fresh_copy", "_to_copy", "copy"),
    *("fill", "zero", "view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze", "permute"),
    *("transpose", "t", "select", "slice", "unbind", "split", "split_with_sizes", "cat", "stack"),
    *("flip", "roll", "repeat", "unfold", "diagonal", "diag_embed", "constant_pad_nd", "tril"),
    *("triu", "index", "index_select", "gather", "where", "masked_fill", "abs", "relu", "clamp"),
    *("clamp_min", "clamp_max", "maximum", "minimum", "max", "min", "amax", "amin", "sort"),
    "reciprocal",
}
# IEEE 754 fixes their results, so torch and machine code agree. The aten operators are used
# because `Algebra` would rearrange steps that call torch.add, torch.mul or torch.div.
_ARITHMETIC = {
    "add": aten.add.Tensor,
    "sub": aten.sub.Tensor,
    "mul": aten.mul.Tensor,
    "div": aten.div.Tensor,
}
# The order in which these add their terms depends on the number of rows.
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm", "convolution"}


@rule(EXACT)
def _exactly(low: Lowering, node: Node) -> Value | None:
    """Return the node's value exactly as torch computes it, or None if the usual rule is exact."""
    name, args = node.name, node.args
    if name in _ALREADY_EXACT or not (node.dtype is None or is_floating(node)):
        return None
    if node.kwargs.get("rounding_mode") or (name == "index_put" and not any(args[3:4])):
        return None
    if name == "rsub":
        name, args = "sub", (args[1], args[0], *args[2:])
    elif name == "neg":
        name, args = "mul", (args[0], -1)
    elif node.op is aten.pow.Tensor_Scalar and args[1] == 2:
        name, args = "mul", (args[0], args[0])
    # Torch computes half precision in float32, so only float32 and float64 qualify.
    plain = node.dtype in (torch.float32, torch.float64) and node.kwargs.get("alpha", 1) == 1
    if name in _ARITHMETIC and args[2:] in ((), (1,)) and plain:
        terms = [low.value(term, node.dtype) for term in args[:2]]
        return low.pointwise(_ARITHMETIC[name], terms, node.dtype)
    if name in _PRODUCTS:
        # An exact product needs one call per row. That is worth it only for discrete values.
        return _product(low, node) if node in low.discrete else None
    tensors = [leaf for leaf in leaves(args) if isinstance(leaf, Node | Tensor)]
    direct = all(tensor.dtype == node.dtype for tensor in tensors) and not node.kwargs
    if torch.Tag.pointwise in node.op.tags and direct:
        return _elementwise(low, node)
    return by_vmap(low, node, exact=True)


def _elementwise(low: Lowering, node: Node) -> Value:
    """Give the same result as `by_vmap(exact=True)`, with much less overhead."""
    positions = [i for i, arg in enumerate(node.args) if isinstance(arg, Node)]

    def function(*tensors: Tensor) -> Tensor:
        args = [low.constant(arg) for arg in node.args]
        for position, tensor in zip(positions, tensors, strict=True):
            rows = laid_out(tensor, node.args[position])
            args[position] = rows[(slice(None), *[None] * (len(node.shape) + 1 - rows.dim()))]
        return node.op(*args).movedim(0, -1).contiguous()

    return low.like(node, function, *(low.whole(node.args[i]) for i in positions))


def _product(low: Lowering, node: Node) -> Value:
    """Lower a product exactly. Whole numbers sum exactly in any order; others loop over rows."""

    def any_order(*tensors: Any) -> bool:
        given = (*tensors, *(arg for arg in node.args if isinstance(arg, Tensor)))
        return not any(tensor.frac().any() for tensor in given)

    return by_vmap(low, node, exact=True, may_batch=any_order)
