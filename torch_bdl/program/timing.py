"""Measure the time that each step of a program takes."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from time import thread_time
from typing import Any

import torch
from torch import Tensor

from torch_bdl.core.threads import in_fewer_threads, own_threads
from torch_bdl.program.algebra import size
from torch_bdl.program.native.segments import GAIN
from torch_bdl.program.program import Call, Program, as_function

# Each step counts with its least time in this many runs, since a disturbance only adds time.
REPEATS = 3


def step_times(program: Program, rows: Tensor) -> dict[Call, float]:
    """Return each step's CPU seconds for `rows` (N, width), on one thread of a CPU."""
    spent: dict[Call, float] = defaultdict(float)

    def charge(step: Call, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        start = thread_time()
        result = function(*args, **kwargs)
        spent[step] += thread_time() - start
        return result

    def run_segment(step: Call, count: int, *inputs: Tensor) -> Any:
        # Torch may have to copy an input for the machine code. That counts for the input's step.
        segment, width = step.function, max(count, step.function.routine.width)
        tensors = [
            charge(source, segment.laid_out, tensor, (*source.shape, width))
            for source, tensor in zip(step.inputs, inputs, strict=True)
        ]
        return charge(step, segment, count, *tensors)

    def timed(step: Call) -> Callable[..., Any]:
        if step.is_machine_code:
            return partial(run_segment, step)
        return partial(charge, step, step.function)

    run = as_function(program.steps, program.outputs, timed)

    def measure(columns: Tensor) -> dict[Call, float]:
        spent.clear()
        run(columns)
        return dict(spent)

    with own_threads(), torch.inference_mode():
        runs = in_fewer_threads(1, measure, [rows.T.contiguous()] * REPEATS)
    least = {step: min(times[step] for times in runs) for step in runs[0]}
    return _with_handovers(program, least)


def _with_handovers(program: Program, times: dict[Call, float]) -> dict[Call, float]:
    """Move the time that machine code spends writing a tensor for torch to the step that reads it.

    Writing one number counts as one operation. This matters where a large broadcast is indexed.
    """
    readers = {part: step for step in program.steps if step.origin for part in step.inputs}
    moved = dict(times)
    for part, reader in readers.items():
        if part.inputs and (writer := part.inputs[0]).is_machine_code:
            written = sum(math.prod(shape) for shape, _ in writer.function.outputs)
            seconds = times[writer] * size(part) / max(GAIN * writer.effort + written, 1)
            moved[writer] -= seconds
            moved[reader] += seconds
    return moved
