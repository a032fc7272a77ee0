"""Rules for operations that treat each element by itself."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.algebra import Value, filling
from torch_bdl.program.lower import Lowering, is_floating, pointwise, rule
from torch_bdl.program.nodes import Node


@rule("detach", "alias", "clone", "expand", "lift_fresh", "lift_fresh_copy", "_to_copy")
def _same_values(low: Lowering, node: Node, x: Node, *_: Any, **__: Any) -> Value:
    return low.value(x, node.dtype)


@rule("copy", "fill")
def _overwrite(low: Lowering, node: Node, _: Any, source: Any, *__: Any) -> Value:
    return low.value(source, node.dtype)


@rule("zero")
def _zero(low: Lowering, node: Node, _: Any) -> Value:
    return low.value(0, node.dtype)


@rule("add", "sub", "rsub")
def _add(low: Lowering, node: Node, a: Any, b: Any, alpha: float = 1) -> Value | None:
    if not is_floating(node):
        return None
    name = node.op.overloadpacket.__name__
    a, b = (low.value(term, node.dtype) for term in ((b, a) if name == "rsub" else (a, b)))
    return low.add(a, low.scale(b, alpha if name == "add" else -alpha))


@rule("mul", "div")
def _product(low: Lowering, node: Node, a: Any, b: Any, rounding_mode: Any = None) -> Value | None:
    if not is_floating(node) or rounding_mode:
        return None
    function = getattr(torch, node.op.overloadpacket.__name__)
    return low.product(function, low.value(a, node.dtype), low.value(b, node.dtype))


@rule("neg")
def _negate(low: Lowering, node: Node, x: Node) -> Value | None:
    return low.scale(low.value(x), -1) if is_floating(node) else None


@rule("pow")
def _power(low: Lowering, node: Node, x: Any, exponent: Any) -> Value | None:
    exponent = filling(exponent) if isinstance(exponent, Tensor) else exponent
    if not is_floating(node) or exponent not in (-2, -1, -0.5, 0, 0.5, 1, 2, 3, 4):
        return None
    value = low.value(x, node.dtype)
    if exponent in (-0.5, 0.5):
        return low.pointwise(torch.sqrt if exponent > 0 else torch.rsqrt, (value,), node.dtype)
    result = value if exponent else low.value(1, node.dtype)
    for _ in range(1, abs(int(exponent))):
        result = low.product(torch.mul, result, value)
    return result if exponent >= 0 else low.pointwise(torch.reciprocal, (result,), node.dtype)


@rule("where")
def _where(low: Lowering, node: Node, condition: Any, a: Any, b: Any) -> Value:
    condition, a, b = low.value(condition), low.value(a, node.dtype), low.value(b, node.dtype)
    if isinstance(condition, Tensor) and (condition.all() or not condition.any()):
        return a if condition.all() else b
    return low.pointwise(torch.where, (condition, a, b), node.dtype)


@rule("masked_fill")
def _masked_fill(low: Lowering, node: Node, x: Any, mask: Any, filler: Any) -> Value:
    return _where(low, node, mask, filler, x)


@rule("logical_and", "bitwise_and")
def _and(low: Lowering, node: Node, a: Any, b: Any) -> Value | None:
    for constant, other in ((a, b), (b, a)):
        if node.dtype == torch.bool and isinstance(constant, Tensor) and constant.all():
            return low.value(other, torch.bool)
    return None


@rule("exp")
def _exp(low: Lowering, node: Node, x: Node) -> Value | None:
    if not is_floating(node):
        return None
    # The gradient of logsumexp needs exp(x - logsumexp(x)), whose parts are already computed.
    if x.op is torch.ops.aten.sub.Tensor and not x.kwargs:
        parts = low.softmaxes.get(tuple(low.value(arg) for arg in x.args))
        if parts is not None:
            return low.product(torch.div, *parts)
    return low.exp(low.value(x, node.dtype))


@rule("xlogy")
def _xlogy(low: Lowering, node: Node, x: Any, y: Any) -> Value | None:
    if isinstance(x, Node):
        return None
    x, y = low.value(x, node.dtype), low.value(y, node.dtype)
    if not x.all():
        return None
    return low.product(torch.mul, x, low.pointwise(torch.log, (y,), node.dtype))


@rule(
    *("softplus_backward", "threshold_backward", "elu", "elu_backward", "leaky_relu_backward"),
    *("mish", "mish_backward", "hardswish_backward", "hardsigmoid_backward", "hardtanh_backward"),
)
def _untagged(low: Lowering, node: Node, *args: Any, **kwargs: Any) -> Value | None:
    """Elementwise operations that torch does not tag as such."""
    return pointwise(low, node, *args, **kwargs)


@rule("log_sigmoid_forward")
def _log_sigmoid(low: Lowering, node: Node, x: Node) -> Value:
    return low.pointwise(torch.nn.functional.logsigmoid, (low.value(x),), x.dtype)


@rule("log_sigmoid_backward")
def _log_sigmoid_backward(low: Lowering, node: Node, gradient: Any, x: Any, _: Any) -> Value:
    slope = low.pointwise(torch.sigmoid, (low.scale(low.value(x), -1),), node.dtype)
    return low.product(torch.mul, low.value(gradient, node.dtype), slope)


@rule("binary_cross_entropy_with_logits")
def _bernoulli(
    low: Lowering, node: Node, x: Any, y: Any, weight: Any = None, odds: Any = None, how: int = 1
) -> Value | None:
    if weight is not None or odds is not None or how != 0:  # 0: no reduction
        return None
    x, y = low.value(x, node.dtype), low.value(y, node.dtype)
    failure = low.add(low.value(1, node.dtype), low.scale(y, -1))
    log_sigmoid = low.pointwise(torch.nn.functional.logsigmoid, (x,), node.dtype)
    return low.add(low.product(torch.mul, failure, x), low.scale(log_sigmoid, -1))


@rule("mvlgamma")
def _multivariate_log_gamma(low: Lowering, node: Node, x: Node, order: int) -> Value | None:
    if x.dtype != node.dtype:
        return None
    total = low.value(order * (order - 1) / 4 * math.log(math.pi), node.dtype)
    for i in range(order):
        shifted = low.add(low.value(x), low.value(-i / 2, node.dtype))
        total = low.add(total, low.pointwise(torch.lgamma, (shifted,), node.dtype))
    return total


@rule("tril", "triu")
def _triangle(low: Lowering, node: Node, x: Node, diagonal: int = 0) -> Value:
    kept = node.op(torch.ones(x.shape[-2:], dtype=torch.bool, device=low.device), diagonal)
    return _where(low, node, kept, x, 0)
