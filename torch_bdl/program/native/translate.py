"""Put a program's steps on a tape. What has no translation here is left to torch."""

import ctypes
import inspect
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bdl.program.native import exponential, matrices, scans
from torch_bdl.program.native.functions import FLAGS, NUMBERS, to_single
from torch_bdl.program.native.tape import Addresses, Function, Tape
from torch_bdl.program.nodes import map_leaves
from torch_bdl.program.program import ROWS, Call

Translation = Callable[..., Any]
"""(tape, *the step's arguments, with addresses for its inputs) -> the addresses of its result."""

# These only move elements, or fill in zeros, so they are run on the addresses themselves.
_MOVES = {
    *("reshape", "permute", "contiguous", "flip", "_diagonal_of", "cat", "stack", "getitem"),
    *("select", "slice", "unbind", "split", "split_with_sizes", "index", "index_select"),
    *("select_backward", "slice_backward"),
}
_REDUCTIONS = {
    "sum": (NUMBERS["add"], 0.0),
    "amax": (NUMBERS["maximum"], -math.inf),
    "amin": (NUMBERS["minimum"], math.inf),
    "all": (FLAGS["logical_and"], 1.0),
    "any": (FLAGS["logical_or"], 0.0),
}
# What these functions of numbers do to booleans.
_ON_FLAGS = {"mul": "logical_and", "minimum": "logical_and", "maximum": "logical_or"}
_PRODUCTS = {"constant_times", "_times_constant", "row_by_row"}
_FACTORS: dict[str, Translation] = {
    "_cholesky": matrices.cholesky,
    "_cholesky_solve": matrices.cholesky_solve,
    "_triangular": matrices.solve_triangular,
}
_SCANS = {"cumsum": scans.cumsum, "cumprod": scans.cumprod}
# A matrix product with more multiplications is left to torch, unless a side is at most `THIN`.
LARGEST_PRODUCT, THIN = 2**15, 6
# A product with one constant matrix uses `products.py`, up to this many multiplications.
LARGEST_CONSTANT_PRODUCT = 2**19


def translation(step: Call, dtype: torch.dtype) -> Translation | None:
    """Return the function that puts a step on a tape of this dtype, or None if there is none."""
    kinds = {step.dtype, *(source.dtype for source in step.inputs)}
    if kinds - {None, torch.bool, torch.float32, dtype}:
        return None
    if 0 in step.shape or any(0 in source.shape for source in step.inputs):
        return None
    put = _translation(step, dtype if dtype in kinds else torch.float32)
    if put is None or not (step.dtype == torch.float32 != dtype and work(step)):
        return put
    # For + - * /, the float64 result rounded to float32 is exactly the float32 result.
    return lambda tape, *args, **kwargs: tape.map(to_single, put(tape, *args, **kwargs))


def _translation(step: Call, dtype: torch.dtype) -> Translation | None:
    """As `translation`, for a step that torch computes in this dtype."""
    name, args = _name(step.function), step.args
    if name in _MOVES or (name == "index_put" and not args[3]):
        return partial(_move, step.function)
    if name == "expand":
        return lambda tape, x, _: np.broadcast_to(_operand(tape, x), step.shape)
    if name == "constant_pad_nd":
        return _pad
    if name in _REDUCTIONS:
        return lambda tape, x, axes, *_: tape.reduce(*_REDUCTIONS[name], x, axes).reshape(
            step.shape
        )
    if step.dtype == torch.bool:
        return _elementwise(FLAGS.get(_ON_FLAGS.get(name, name)), step, dtype)
    if name in _SCANS and len(args) == 2:
        return lambda tape, x, axis, **_: _SCANS[name](tape, x, axis)
    if name == "index_add":
        return lambda tape, x, axis, index, terms: tape.scatter(
            x, lambda totals: totals.take(index.numpy(), axis), terms
        )
    if name == "index_put":
        return lambda tape, x, indices, terms, _: tape.scatter(
            x, lambda totals: _move(torch.ops.aten.index.Tensor, tape, totals, indices), terms
        )
    if name in _FACTORS:
        return _FACTORS[name]
    if name == "_matrix_exp":
        return partial(exponential.matrix_exp, dtype=dtype)
    if name in _PRODUCTS:
        *_, height, terms = args[0].shape
        small = min(height, terms) <= THIN or terms * math.prod(step.shape) <= LARGEST_PRODUCT
        put = _constant_product if _has_own_loop(step) else _product if small else None
        if put and name == "_times_constant":
            return lambda tape, a, x: put(tape, a, x.swapaxes(-1, -2)).swapaxes(-1, -2)
        if put:
            return put
    if name == "row_by_row" and step.shape[-1] <= THIN:
        return _product
    return _elementwise(NUMBERS.get(name), step, dtype)


def work(step: Call) -> int:
    """Return the approximate number of scalar operations in a step's translation."""
    name = _name(step.function)
    if name in _MOVES or name == "expand":
        return 0
    if name == "_matrix_exp":
        return step.effort
    order = step.args[0].shape[-1] if name in _PRODUCTS or name in _FACTORS else 1
    return math.prod(step.shape) * (-(-order // 2) if _has_own_loop(step) else order)


def _has_own_loop(step: Call) -> bool:
    if _name(step.function) not in _PRODUCTS - {"row_by_row"} or len(step.shape) != 2:
        return False
    height, terms = step.args[0].shape
    return min(height, terms) > THIN and terms * math.prod(step.shape) <= LARGEST_CONSTANT_PRODUCT


def _name(function: Any) -> str:
    return getattr(getattr(function, "overloadpacket", function), "__name__", "")


def _elementwise(function: Function | None, step: Call, dtype: torch.dtype) -> Translation | None:
    args = step.args[:1] if step.function is Tensor.to else step.args
    keywords = None if function is None else _keywords(function, len(args), tuple(step.kwargs))
    if function is None or keywords is None:
        return None
    for item in (*args, *step.kwargs.values()):
        if isinstance(item, Tensor):  # Torch would promote to a more precise constant's dtype.
            if item.is_complex() or (item.dtype.itemsize > dtype.itemsize and item.dim()):
                return None
        elif not isinstance(item, Call | float | int | None):
            return None

    def translate(tape: Tape, *given: Any, **named: Any) -> Addresses:
        operands = *given[: len(args)], *map(named.get, keywords)
        if dtype == torch.float32:
            operands = tuple(map(_in_single, operands))
        if function is NUMBERS["add"] and named.get("alpha") in (1, -1):
            terms = (_operand(tape, term) for term in operands[:2])
            return tape.map(NUMBERS["add" if named["alpha"] == 1 else "sub"], *terms)
        return tape.map(function, *(None if x is None else _operand(tape, x) for x in operands))

    return translate


@cache
def _keywords(function: Function, count: int, names: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return the parameters after the first `count`, up to the last of `names`, if they fit."""
    signature = inspect.signature(function)
    try:
        signature.bind(*range(count), **dict.fromkeys(names))
    except TypeError:
        return None
    later = list(signature.parameters)[count:]
    later = later[: max((later.index(name) + 1 for name in names), default=0)]
    skipped = (signature.parameters[name].default for name in later if name not in names)
    return tuple(later) if all(default is None for default in skipped) else None


def _in_single(item: Any) -> Any:
    """Round a constant to float32, as torch does before it uses it with float32 tensors."""
    if isinstance(item, Tensor):
        return item.float()
    return ctypes.c_float(item).value if isinstance(item, float | int) else item


def _operand(tape: Tape, item: Any) -> Addresses:
    if isinstance(item, Tensor):  # Its last axis, if it has any, broadcasts over the rows.
        return tape.constant(item.detach().double().numpy().reshape(item.shape[:-1]))
    return item if isinstance(item, np.ndarray) else tape.constant(item)


def _move(function: Any, tape: Tape, *args: Any, **kwargs: Any) -> Any:
    def as_tensor(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return torch.from_numpy(item[..., None].copy())
        return 1 if item is ROWS else item

    def as_addresses(result: Tensor) -> Addresses:
        return tape.of_one_kind(result.numpy()[..., 0])

    if _name(function) == "getitem":
        return function(*args)
    args, kwargs = map_leaves(as_tensor, (args, kwargs))
    return map_leaves(as_addresses, function(*args, **kwargs))


def _pad(tape: Tape, x: Addresses, widths: Any, filler: float) -> Addresses:
    return _move(torch.constant_pad_nd, tape, x, widths, int(tape.constant(filler)))


def _constant_product(tape: Tape, matrix: Tensor, x: Addresses) -> Addresses:
    if x.max() <= 0:
        return _product(tape, matrix, x)
    return matrices.constant_product(tape, matrix.detach().numpy(), x)


def _product(tape: Tape, matrix: Any, x: Addresses) -> Addresses:
    """(..., m, k) times (..., k, n)."""
    matrix = tape.constant(matrix.detach().numpy()) if isinstance(matrix, Tensor) else matrix
    return matrices.product(tape, matrix, x)
