"""Sum discrete sites out by Pyro's variable elimination, in log space throughout.

Pyro's own arithmetic exponentiates each factor and multiplies, which underflows where two factors
disagree, and takes several times as many operations. This module is an opt_einsum backend.
"""

from collections import OrderedDict
from functools import reduce
from typing import Any

import torch
from pyro.ops.contract import contract_to_tensor
from pyro.ops.einsum.util import Tensordot
from pyro.ops.rings import LogRing
from pyro.util import check_site_shape
from torch import Tensor


def sum_out(trace: Any, plate_depth: int) -> Tensor:
    """Return the log density of a scored trace, summed over its enumerated values."""
    return contract_to_tensor(*factors_by_plates(trace, plate_depth), ring=_Ring())


def factors_by_plates(
    trace: Any, plate_depth: int
) -> tuple[OrderedDict[frozenset[str], list[Tensor]], set[str]]:
    """Return a scored trace's packed log densities by their plates, and the symbols to sum over."""
    sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
    for site in sites:
        check_site_shape(site, plate_depth)
    trace.pack_tensors()
    factors: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    for site in sites:
        plates = (trace.plate_to_symbol[f.name] for f in site["cond_indep_stack"] if f.vectorized)
        factors.setdefault(frozenset(plates), []).append(site["packed"]["log_prob"])
    return factors, set(trace.symbol_to_dim) - set(trace.plate_to_symbol.values())


class _Ring(LogRing):
    _backend = __name__


class _LogSumExp(torch.autograd.Function):
    """logsumexp over the leading axes, with gradient 0 and not NaN where every term is -∞."""

    @staticmethod
    def forward(context: Any, x: Tensor, axes: tuple[int, ...]) -> Tensor:
        peak = x.amax(axes)
        terms = (x - peak.clamp(min=torch.finfo(x.dtype).min)).exp()
        total = terms.sum(axes).clamp(min=1)
        context.save_for_backward(terms, total)
        return total.log() + peak

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        terms, total = context.saved_tensors
        return gradients[0] / total * terms, None


def einsum(equation: str, *operands: Tensor) -> Tensor:
    inputs, output = equation.split("->")
    summed = sorted(set(inputs) - set(output) - {","})
    order = [*summed, *output]
    aligned = []
    for axes, operand in zip(inputs.split(","), operands, strict=True):
        lengths = dict(zip(axes, operand.shape, strict=True))
        moved = operand.permute([axes.index(axis) for axis in order if axis in axes])
        aligned.append(moved.reshape([lengths.get(axis, 1) for axis in order]))
    joint = reduce(torch.add, aligned)
    return _LogSumExp.apply(joint, tuple(range(len(summed)))) if summed else joint


def transpose(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    return x.permute(axes)


tensordot = Tensordot(einsum)
