"""Cut a program into stretches of machine code, and the steps between them that torch does."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.native.machine import Routine
from torch_bdl.program.native.tape import Tape
from torch_bdl.program.native.translate import Translation, is_free, translation
from torch_bdl.program.nodes import map_leaves
from torch_bdl.program.program import ROWS, Program, Step

# Entering machine code takes as long as torch does for this many small steps, and one more for
# each tensor that is passed.
ENTRY_STEPS = 3
# The tables take some 20 bytes for each number that a row computes, so there are at most so many.
MOST_NUMBERS = 2**24
# Machine code does this many of a program's operations in the time that torch does one.
GAIN = 4


def compiled(program: Program) -> Program | None:
    """Return the same program with machine code wherever that pays, or None if it is nowhere."""
    source, *rest = program.steps
    if source.dtype not in (torch.float32, torch.float64):
        return None
    if sum(_size(step) for step in rest if not is_free(step)) > MOST_NUMBERS:
        return None
    known: dict[Step, Translation] = {}
    for step in rest:
        # A tuple of tensors cannot pass between the two kinds of code.
        within = all(part.dtype or part in known for part in step.inputs)
        if within and (way := translation(step, source.dtype)):
            known[step] = way
    readers = defaultdict(list)
    for step in rest:
        for part in step.inputs:
            readers[part].append(step)

    twins, steps = {source: source}, [source]
    for stretch in _stretches(program.steps, known, readers):
        own = set(stretch)
        inputs = list(dict.fromkeys(p for step in stretch for p in step.inputs if p not in own))
        outputs = [s for s in stretch if s in program.outputs or not own.issuperset(readers[s])]
        if stretch[0] in known and _pays(stretch, len(inputs) + len(outputs)):
            segment = Segment(stretch, known, inputs, outputs, source.dtype)
            work = sum(_size(step) for step in stretch if not is_free(step)) // GAIN
            call = Step(segment, (ROWS, *map(twins.get, inputs)), {}, (), None, work)
            parts = [Step(getitem, (call, i), {}, s.shape, s.dtype) for i, s in enumerate(outputs)]
            twins.update(zip(outputs, parts, strict=True))
            steps += [call, *parts]
            continue
        for step in stretch:
            args, kwargs = _substituted(step, twins)
            twins[step] = replace(step, args=args, kwargs=kwargs)
            steps.append(twins[step])
    if not any(isinstance(step.function, Segment) for step in steps):
        return None
    return Program(steps, [twins[step] for step in program.outputs], program.branch)


class Segment:
    """Steps in machine code, as one function from tensors (*shape, rows) to others."""

    def __init__(
        self,
        steps: Sequence[Step],
        known: Mapping[Step, Translation],
        inputs: Sequence[Step],
        outputs: Sequence[Step],
        dtype: torch.dtype,
    ) -> None:
        tape = Tape()
        values = {step: tape.read(index, step.shape) for index, step in enumerate(inputs)}
        for step in steps:
            args, kwargs = _substituted(step, values)
            values[step] = known[step](tape, *args, **kwargs)
        for index, step in enumerate(outputs, len(inputs)):
            if values[step].shape != step.shape:
                raise ValueError(f"{step.function} gave the shape {values[step].shape}")
            tape.write(index, values[step])
        self.routine, self.dtype = Routine(tape, dtype), dtype
        self.shapes = [step.shape for step in inputs]
        self.outputs = [(step.shape, step.dtype) for step in outputs]

    def __call__(self, rows: int, *inputs: Tensor) -> list[Tensor]:
        width = max(rows, self.routine.width)
        tensors = [self._laid_out(*pair, width) for pair in zip(inputs, self.shapes, strict=True)]
        results = [torch.empty(*s, width, dtype=self.dtype, device="cpu") for s, _ in self.outputs]
        if rows:
            self.routine(tensors + results, width)
        if rows < width:
            results = [result[..., :rows] for result in results]
        pairs = zip(results, self.outputs, strict=True)
        return [result if kind is self.dtype else result != 0 for result, (_, kind) in pairs]

    def _laid_out(self, tensor: Tensor, shape: tuple[int, ...], width: int) -> Tensor:
        """The machine code checks nothing, so it must be given just what it was built for."""
        if tensor.shape == (*shape, width) and tensor.dtype is self.dtype and tensor.is_cpu:
            return tensor.contiguous()
        whole = torch.ones(*shape, width, dtype=self.dtype, device="cpu")
        whole[..., : tensor.shape[-1]] = tensor
        return whole


def _stretches(
    steps: Sequence[Step], known: dict[Step, Any], readers: Mapping[Step, list[Step]]
) -> list[list[Step]]:
    """Order the steps in as few turns as can be: torch's are odd, and machine code's even."""
    turns = {steps[0]: 1}
    for step in steps[1:]:
        turn = max((turns[part] for part in step.inputs), default=1)
        turns[step] = turn + (turn % 2 == (step in known))
    # A step that shrinks nothing waits until it is needed, so that less passes between turns.
    for step in reversed(known):
        if readers[step] and all(p.dtype and _size(p) <= _size(step) for p in step.inputs):
            turns[step] = min(turns[reader] for reader in readers[step]) // 2 * 2
    stretches = defaultdict(list)
    for step in steps[1:]:
        stretches[turns[step]].append(step)
    return [stretches[turn] for turn in sorted(stretches)]


def _pays(steps: Sequence[Step], tensors: int) -> bool:
    """Whether enough calls are spared, or enough passes over large tensors."""
    spared = sum(0.5 if is_free(step) else 1 + _size(step) / 100 for step in steps)
    return spared > ENTRY_STEPS + tensors


def _substituted(step: Step, values: Mapping[Step, Any]) -> tuple[Any, Any]:
    return map_leaves(lambda x: values[x] if isinstance(x, Step) else x, (step.args, step.kwargs))


def _size(step: Step) -> int:
    return math.prod(step.shape)
