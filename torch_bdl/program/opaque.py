"""Call an untraceable `torch.autograd.Function` once per row, inside a batched program."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.autograd import Function


class RowCall:
    """An operation run once per row. `function` returns tensors, then state for a later call."""

    def __init__(self, function: Callable[..., Sequence[Any]], kind: Any) -> None:
        self.function = function
        self.kind = kind  # the user's `Function` class


RecordCall = Callable[[RowCall, tuple[Any, ...], Any], tuple[Sequence[Any], Any]]
"""(call, arguments, an earlier call's handle) -> (result, handle). Makes and records the call."""


@contextmanager
def as_row_calls(kinds: Iterable[Any], note: RecordCall) -> Iterator[None]:
    """Patch these `Function` classes, so that each is recorded as one forward and one backward."""
    with ExitStack() as stack:
        for kind in kinds:
            stack.enter_context(patch.object(kind, "apply", _stand_in(kind, note)))
        yield


def _stand_in(kind: Any, note: RecordCall) -> Callable[..., Any]:
    apply = kind.apply

    class StandIn(Function):
        @staticmethod
        def forward(context: Any, *args: Any) -> Any:
            needed = context.needs_input_grad

            @torch.enable_grad()
            def forwards(_: Any, *args: Any) -> Sequence[Any]:
                own = [
                    a.detach().clone().requires_grad_() if n else a
                    for a, n in zip(args, needed, strict=True)
                ]
                result = apply(*own)
                outputs = (result,) if isinstance(result, Tensor) else tuple(result)
                wanted = [a for a, n in zip(own, needed, strict=True) if n]
                return *(output.detach().clone() for output in outputs), (wanted, outputs, result)

            (*outputs, (_, _, result)), context.handle = note(RowCall(forwards, kind), args, None)
            return outputs[0] if isinstance(result, Tensor) else tuple(outputs)

        @staticmethod
        def backward(context: Any, *gradients: Tensor) -> Any:
            input_gradients = iter(note(RowCall(_backwards, kind), gradients, context.handle)[0])
            return tuple(
                next(input_gradients) if needed else None for needed in context.needs_input_grad
            )

    return staticmethod(StandIn.apply)


def _backwards(graph: Any, *gradients: Tensor) -> Sequence[Any]:
    inputs, outputs, _ = graph
    pairs = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad]
    outputs, gradients = zip(*pairs, strict=True)
    input_gradients = torch.autograd.grad(outputs, inputs, gradients, materialize_grads=True)
    return *(gradient.clone() for gradient in input_gradients), None
