"""Tell a density that is really zero from one that was lost to a NaN, an overflow or an underflow.

Both give V = +∞. So the model is run once, one operation at a time, and each number is marked if
a fault produced it. The density is really zero if V is +∞ and has no mark.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_bdl.program.backward import backward_on_this_thread
from torch_bdl.program.private import DispatchMode
from torch_bdl.target.state import private_rng, validation

# Operations whose exact result can be infinite, as log(0) is.
_POLES = {"log", "log2", "log10", "log1p", "logit", "xlogy", "special_xlog1py"}
# Operations whose exact result is not 0, if their inputs are finite and not 0.
_NEVER_ZERO = {"exp", "exp2", "erfc", "sigmoid", "softplus", "special_ndtr", "_softmax"}
_NEVER_ZERO |= {"mul", "div", "pow", "prod", "cumprod", "_to_copy"}
# Operations whose exact result is not ±1, if their inputs are finite.
_NEVER_ONE = {"erf", "tanh", "sigmoid", "special_ndtr"}


def is_zero_density(potential: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether the model itself gives x (dim,) no density, as beyond the edge of a `Uniform`."""
    x = x.detach().requires_grad_()  # The model may take derivatives of its own.
    with private_rng(), torch.enable_grad():
        try:
            with validation(False), backward_on_this_thread(), _Faults() as faults:
                value = potential(x)
        except Exception:
            return False
        if value != torch.inf or faults.marks(value).any():
            return False
        try:
            with validation(True):
                potential(x)
        except Exception as error:
            # Outside a support the density is zero. With an invalid parameter it is undefined.
            return str(error).startswith("Expected value argument")
    return True


class _Faults(DispatchMode):
    """Marks each number that a fault produced, and the extreme numbers computed from it."""

    def __init__(self) -> None:
        super().__init__()
        self._marks = WeakIdKeyDictionary()

    def marks(self, tensor: Tensor) -> Tensor:
        return tensor.isnan() | self._marks.get(tensor, False)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op.overloadpacket.__name__.removesuffix("_"), kwargs or {}
        parts = [
            part for arg in args for part in (arg if isinstance(arg, list | tuple) else (arg,))
        ]
        numbers = [torch.as_tensor(part) for part in parts if isinstance(part, Tensor | float)]
        # The inputs are read first, since the operation may overwrite them.
        marks = [self.marks(each) for each in numbers]
        finite = [each.isfinite() for each in numbers]
        nonzero = [each != 0 for each in numbers]
        # A finite number that was rounded does not make an infinite input's result a fault.
        harmful = [
            mark & ~each.isfinite() if each.is_floating_point() else mark
            for mark, each in zip(marks, numbers, strict=True)
        ]
        result = op(*args, **kwargs)
        if not numbers or "empty" in name:
            return result
        elementwise = torch.Tag.pointwise in op.tags
        for output in result if isinstance(result, list | tuple) else (result,):
            if not isinstance(output, Tensor) or output.is_complex():
                continue
            if name == "where":  # A fault on the side that is not taken does no harm.
                marked = marks[0] | marks[1].where(numbers[0], marks[2])
            else:
                passed_on = output.isinf() & ~_for_all(finite, elementwise)
                marked = _for_any(harmful, elementwise).where(
                    passed_on, _for_any(marks, elementwise)
                )
            if output.is_floating_point():
                lost = _rounded_off(name, output, _for_all(nonzero, elementwise))
                marked = marked | (lost & _for_all(finite, elementwise))
            self._marks[output] = marked & _is_extreme(output)
        return result


def _for_all(flags: list[Tensor], elementwise: bool) -> Tensor:
    """Whether a flag holds for all the inputs from which each element of a result may come."""
    return reduce(torch.logical_and, flags if elementwise else [each.all() for each in flags])


def _for_any(flags: list[Tensor], elementwise: bool) -> Tensor:
    return ~_for_all([~each for each in flags], elementwise)


def _rounded_off(name: str, output: Tensor, nonzero_inputs: Tensor) -> Tensor:
    """Return which elements overflowed or underflowed, supposing that the inputs were finite."""
    lost = output.isinf() & (name not in _POLES)
    if name in _NEVER_ZERO:
        lost |= (output == 0) & nonzero_inputs
    if name in _NEVER_ONE:
        lost |= output.abs() == 1
    return lost


def _is_extreme(values: Tensor) -> Tensor:
    """Whether a fault may still show in each value: it is 0, ±1, or not finite."""
    if not values.is_floating_point():
        return torch.ones_like(values, dtype=torch.bool)
    return (values == 0) | (values.abs() == 1) | ~values.isfinite()
