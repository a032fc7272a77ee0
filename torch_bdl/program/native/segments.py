"""Split a program into segments of machine code, and the steps between them that stay in torch."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from torch_bdl.program.algebra import size
from torch_bdl.program.native.machine import CPU, Routine
from torch_bdl.program.native.tape import Addresses, Tape
from torch_bdl.program.native.translate import Translation, translation, work
from torch_bdl.program.nodes import UntraceableError, map_leaves
from torch_bdl.program.program import ROWS, Call, Program

# One call into machine code costs as much as this many small torch steps.
ENTRY_STEPS = 6
# The most scalars that one row may compute. Each takes about 20 bytes of address tables.
MOST_NUMBERS = 2**24
# Machine code is about this many times as fast as torch, per operation.
GAIN = 4


def compiled(program: Program) -> Program | None:
    """Return the program with machine code wherever that is faster, or None if it never is.

    Raises:
        ValueError: If the program is too large to compile. The message is meant for the user.
    """
    source, *rest = program.steps
    if source.dtype not in (torch.float32, torch.float64):
        return None
    works = {step: work(step) for step in rest}
    dtype = _working_dtype(works)
    known: dict[Call, Translation] = {}
    for step in rest:
        # A tuple of tensors cannot be passed from torch to machine code.
        within = all(part.dtype or part in known for part in step.inputs)
        if within and (translate := translation(step, dtype)):
            known[step] = translate
    if (numbers := sum(works[step] for step in known)) > MOST_NUMBERS:
        raise ValueError(
            f"a particle takes {numbers:,} operations, and at most {MOST_NUMBERS:,} fit"
        )
    readers = defaultdict(list)
    for step in rest:
        for part in step.inputs:
            readers[part].append(step)

    groups = _group_steps(program.steps, known, readers)
    native = {step for s in groups if s[0] in known and _worth_compiling(s, works) for step in s}
    if not native:
        return None

    new_steps, steps = {source: source}, [source]
    # For a value that only other segments read: the step whose tensor holds it, and its offset.
    carried: dict[Call, tuple[Call, int]] = {}
    for group in groups:
        if group[0] not in native:
            for step in group:
                args, kwargs = _substituted(step, new_steps)
                new_steps[step] = replace(step, args=args, kwargs=kwargs)
                steps.append(new_steps[step])
            continue
        own = set(group)
        inputs = {p: None for step in group for p in step.inputs if p not in own}
        places = {part: carried.get(part) or (new_steps[part], 0) for part in inputs}
        returned = [s for s in dict.fromkeys(program.outputs) if s in own]
        returned += [s for s in group if s not in returned and not native.issuperset(readers[s])]
        packed = [s for s in group if s not in returned and not own.issuperset(readers[s])]
        segment = Segment(group, known, places, returned, packed, dtype)
        effort = sum(works[step] for step in group) // GAIN
        call = Call(segment, (ROWS, *segment.inputs), {}, (), None, effort, is_machine_code=True)
        parts = [Call(getitem, (call, i), {}, *kind) for i, kind in enumerate(segment.outputs)]
        new_steps.update(zip(returned, parts, strict=False))
        carried |= {step: (parts[-1], start) for step, start in segment.starts.items()}
        steps += [call, *parts]
    return Program(steps, [new_steps[step] for step in program.outputs], program.branch)


def whole_routine(program: Program) -> Routine | None:
    """Return the program's routine if the whole program is a single one, or else None."""
    source, *rest = program.steps
    if not rest or not isinstance(segment := rest[0].function, Segment):
        return None
    outputs = list(program.outputs)
    if rest[1:] != outputs or any(step.function is not getitem for step in outputs):
        return None
    same = segment.inputs == [source] and len(segment.outputs) == len(outputs)
    alike = all(step.dtype == segment.dtype for step in (source, *outputs))
    return segment.routine if same and alike else None


def put_on_tape(tape: Tape, program: Program, row: Addresses) -> list[Addresses]:
    """Add a program whose steps all have translations. Return the addresses of its outputs."""
    source, *rest = program.steps
    values = {source: row}
    for step in rest:
        translate, (args, kwargs) = translation(step, source.dtype), _substituted(step, values)
        if translate is None:
            raise UntraceableError(f"{step.function} has no machine code")
        values[step] = translate(tape, *args, **kwargs)
    return [values[step] for step in program.outputs]


class Segment:
    """Steps in machine code, as one function from tensors (*shape, rows) to others.

    Args:
        known: The translation of each step.
        places: For each outside step that these read, the input that holds it and its offset there.
        returned: The steps whose results are returned, each as a tensor.
        packed: The steps that only later segments read. They are packed into one last tensor.
    """

    def __init__(
        self,
        steps: Sequence[Call],
        known: Mapping[Call, Translation],
        places: Mapping[Call, tuple[Call, int]],
        returned: Sequence[Call],
        packed: Sequence[Call],
        dtype: torch.dtype,
    ) -> None:
        self.inputs = list(dict.fromkeys(holder for holder, _ in places.values()))
        *starts, total = accumulate(map(size, packed), initial=0)
        self.starts = dict(zip(packed, starts, strict=True))
        self.outputs = [(step.shape, step.dtype) for step in returned]
        if total:
            self.outputs.append(((total,), dtype))

        tape = Tape()
        values = {
            step: tape.read(self.inputs.index(holder), step.shape, start)
            for step, (holder, start) in places.items()
        }
        for step in steps:
            args, kwargs = _substituted(step, values)
            values[step] = known[step](tape, *args, **kwargs)
        for index, step in enumerate((*returned, *packed)):
            if values[step].shape != step.shape:
                raise ValueError(f"{step.function} gave the shape {values[step].shape}")
            tensor = len(self.inputs) + min(index, len(returned))
            tape.write(tensor, values[step], self.starts.get(step, 0))
        self.routine, self.dtype = Routine(tape, dtype), dtype

    def __call__(self, rows: int, *inputs: Tensor) -> list[Tensor]:
        width, dtype = max(rows, self.routine.width), self.dtype
        pairs = zip(inputs, self.inputs, strict=True)
        tensors = [self.laid_out(tensor, (*step.shape, width)) for tensor, step in pairs]
        results = [torch.empty((*s, width), dtype=dtype, device=CPU) for s, _ in self.outputs]
        if rows:
            self.routine(tensors + results, width)
        if rows < width:
            results = [result.narrow(-1, 0, rows) for result in results]
        kinds = zip(results, self.outputs, strict=True)
        return [result if kind is dtype else result.to(kind) for result, (_, kind) in kinds]

    def laid_out(self, tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Convert a tensor to the exact shape, dtype and layout that the unchecked code expects."""
        if tensor.shape == shape and tensor.dtype is self.dtype and tensor.is_cpu:
            return tensor.contiguous()
        whole = torch.ones(shape, dtype=self.dtype, device=CPU)
        whole.narrow(-1, 0, tensor.shape[-1]).copy_(tensor)
        return whole


def _group_steps(
    steps: Sequence[Call], known: dict[Call, Any], readers: Mapping[Call, list[Call]]
) -> list[list[Call]]:
    """Group the steps into as few turns as possible. Torch has odd turns, machine code even."""
    turns = {steps[0]: 1}
    for step in steps[1:]:
        turn = max((turns[part] for part in step.inputs), default=1)
        turns[step] = turn + (turn % 2 == (step in known))
    # Delay a step that is no smaller than its inputs until it is needed: less data crosses turns.
    for step in reversed(known):
        if readers[step] and all(p.dtype and size(p) <= size(step) for p in step.inputs):
            turns[step] = min(turns[reader] for reader in readers[step]) // 2 * 2
    groups = defaultdict(list)
    for step in steps[1:]:
        groups[turns[step]].append(step)
    return [groups[turn] for turn in sorted(groups)]


def _worth_compiling(steps: Sequence[Call], works: Mapping[Call, int]) -> bool:
    """Whether compiling the steps saves more time than the call into machine code costs."""
    return _torch_time(works[step] for step in steps) > ENTRY_STEPS


def _torch_time(works: Iterable[int]) -> float:
    """Estimate torch's time for steps with these amounts of work, in units of one small step."""
    return sum(1 + each / 100 if each else 0.5 for each in works)


def _working_dtype(works: Mapping[Call, int]) -> torch.dtype:
    """Choose the dtype of the machine code.

    Float64 code can also do float32 steps, at half the speed. Float32 code leaves float64 steps
    to torch.
    """
    single, double = (
        _torch_time(each for step, each in works.items() if step.dtype == dtype)
        for dtype in (torch.float32, torch.float64)
    )
    return torch.float64 if GAIN * double > single else torch.float32


def _substituted(step: Call, values: Mapping[Call, Any]) -> tuple[Any, Any]:
    return map_leaves(lambda x: values[x] if isinstance(x, Call) else x, (step.args, step.kwargs))
