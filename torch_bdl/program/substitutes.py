"""Torch functions in forms whose backward pass has no branch, index or integer."""

from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

# Up to this length a cumulative product is unrolled.
SHORT_PRODUCT = 32


def cumprod(x: Tensor, axis: int) -> Tensor:
    """As `torch.cumprod`, whose own backward pass has to search for zeros."""
    if x.shape[axis] <= SHORT_PRODUCT:
        return torch.stack(list(accumulate(x.unbind(axis), torch.mul)), axis)
    return _Cumprod.apply(x, axis)


class _Cumprod(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, axis: int) -> Tensor:
        products = x.cumprod(axis)
        context.save_for_backward(x, products)
        context.axis = axis
        return products

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        """The slope for x[i] is the sum over j ≥ i of gradient[j] × products[j] / x[i].

        The first zero is left out of the products instead. After it, all slopes are 0.
        """
        (x, products), axis = context.saved_tensors, context.axis

        def later_sums(products: Tensor) -> Tensor:
            return (gradients[0] * products).flip(axis).cumsum(axis).flip(axis)

        is_zero = x == 0
        is_first_zero = is_zero & (is_zero.to(x.dtype).cumsum(axis) == 1)
        at_first_zero = later_sums(x.masked_fill(is_first_zero, 1).cumprod(axis))
        elsewhere = later_sums(products) / x.masked_fill(is_zero, 1)
        return at_first_zero.where(is_first_zero, elsewhere), None
