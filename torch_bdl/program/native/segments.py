"""Cut a program into stretches of machine code, and the steps between them that torch does."""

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
from torch_bdl.program.nodes import map_leaves
from torch_bdl.program.program import ROWS, Program, Step

# Entering machine code takes as long as torch does for this many small steps.
ENTRY_STEPS = 6
# The tables take some 20 bytes for each number that a row computes, so there are at most so many.
MOST_NUMBERS = 2**24
# Machine code does this many of a program's operations in the time that torch does one.
GAIN = 4


def compiled(program: Program) -> Program | None:
    """Return the same program with machine code wherever that pays, or None if it is nowhere.

    Raises:
        ValueError: If the program is too large, which a user should be told.
    """
    source, *rest = program.steps
    if source.dtype not in (torch.float32, torch.float64):
        return None
    works = {step: work(step) for step in rest}
    dtype = _working_dtype(works)
    known: dict[Step, Translation] = {}
    for step in rest:
        # A tuple of tensors cannot pass between the two kinds of code.
        within = all(part.dtype or part in known for part in step.inputs)
        if within and (way := translation(step, dtype)):
            known[step] = way
    if (numbers := sum(works[step] for step in known)) > MOST_NUMBERS:
        raise ValueError(
            f"a particle takes {numbers:,} operations, and at most {MOST_NUMBERS:,} fit"
        )
    readers = defaultdict(list)
    for step in rest:
        for part in step.inputs:
            readers[part].append(step)

    stretches = _stretches(program.steps, known, readers)
    native = {step for s in stretches if s[0] in known and _pays(s, works) for step in s}
    if not native:
        return None

    twins, steps = {source: source}, [source]
    carried: dict[Step, tuple[Step, int]] = {}  # from one segment to others: in what, and where
    for stretch in stretches:
        if stretch[0] not in native:
            for step in stretch:
                args, kwargs = _substituted(step, twins)
                twins[step] = replace(step, args=args, kwargs=kwargs)
                steps.append(twins[step])
            continue
        own = set(stretch)
        inputs = {p: None for step in stretch for p in step.inputs if p not in own}
        places = {part: carried.get(part) or (twins[part], 0) for part in inputs}
        shown = [s for s in dict.fromkeys(program.outputs) if s in own]
        shown += [s for s in stretch if s not in shown and not native.issuperset(readers[s])]
        kept = [s for s in stretch if s not in shown and not own.issuperset(readers[s])]
        segment = Segment(stretch, known, places, shown, kept, dtype)
        effort = sum(works[step] for step in stretch) // GAIN
        call = Step(segment, (ROWS, *segment.inputs), {}, (), None, effort)
        parts = [Step(getitem, (call, i), {}, *kind) for i, kind in enumerate(segment.outputs)]
        twins.update(zip(shown, parts, strict=False))
        carried |= {step: (parts[-1], start) for step, start in segment.starts.items()}
        steps += [call, *parts]
    return Program(steps, [twins[step] for step in program.outputs], program.branch)


def whole_routine(program: Program) -> Routine | None:
    """Return the routine from a program's input to its outputs, if torch has no part in them."""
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
        assert translate is not None, step.function
        values[step] = translate(tape, *args, **kwargs)
    return [values[step] for step in program.outputs]


class Segment:
    """Steps in machine code, as one function from tensors (*shape, rows) to others.

    Args:
        places: For each step that these read, the input that holds it and its first element there.
        shown: The steps whose results are returned, each as a tensor.
        kept: Those that only later segments need. They are joined in one last tensor.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        known: Mapping[Step, Translation],
        places: Mapping[Step, tuple[Step, int]],
        shown: Sequence[Step],
        kept: Sequence[Step],
        dtype: torch.dtype,
    ) -> None:
        self.inputs = list(dict.fromkeys(holder for holder, _ in places.values()))
        *starts, total = accumulate(map(size, kept), initial=0)
        self.starts = dict(zip(kept, starts, strict=True))
        self.outputs = [(step.shape, step.dtype) for step in shown]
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
        for index, step in enumerate((*shown, *kept)):
            if values[step].shape != step.shape:
                raise ValueError(f"{step.function} gave the shape {values[step].shape}")
            tensor = len(self.inputs) + min(index, len(shown))
            tape.write(tensor, values[step], self.starts.get(step, 0))
        self.routine, self.dtype = Routine(tape, dtype), dtype

    def __call__(self, rows: int, *inputs: Tensor) -> list[Tensor]:
        width, dtype = max(rows, self.routine.width), self.dtype
        pairs = zip(inputs, self.inputs, strict=True)
        tensors = [self._laid_out(tensor, (*step.shape, width)) for tensor, step in pairs]
        results = [torch.empty((*s, width), dtype=dtype, device=CPU) for s, _ in self.outputs]
        if rows:
            self.routine(tensors + results, width)
        if rows < width:
            results = [result.narrow(-1, 0, rows) for result in results]
        kinds = zip(results, self.outputs, strict=True)
        return [result if kind is dtype else result.to(kind) for result, (_, kind) in kinds]

    def _laid_out(self, tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The machine code checks nothing, so it must be given just what it was built for."""
        if tensor.shape == shape and tensor.dtype is self.dtype and tensor.is_cpu:
            return tensor.contiguous()
        whole = torch.ones(shape, dtype=self.dtype, device=CPU)
        whole.narrow(-1, 0, tensor.shape[-1]).copy_(tensor)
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
        if readers[step] and all(p.dtype and size(p) <= size(step) for p in step.inputs):
            turns[step] = min(turns[reader] for reader in readers[step]) // 2 * 2
    stretches = defaultdict(list)
    for step in steps[1:]:
        stretches[turns[step]].append(step)
    return [stretches[turn] for turn in sorted(stretches)]


def _pays(steps: Sequence[Step], works: Mapping[Step, int]) -> bool:
    """Whether enough calls are spared, or enough passes over large tensors."""
    return _spared(works[step] for step in steps) > ENTRY_STEPS


def _spared(works: Iterable[int]) -> float:
    """Return about how long torch takes over steps of so much work, counted in small steps."""
    return sum(1 + each / 100 if each else 0.5 for each in works)


def _working_dtype(works: Mapping[Step, int]) -> torch.dtype:
    """Float64 code can do float32 steps too, at half the speed. Float32 code leaves the others."""
    single, double = (
        _spared(each for step, each in works.items() if step.dtype == dtype)
        for dtype in (torch.float32, torch.float64)
    )
    return torch.float64 if GAIN * double > single else torch.float32


def _substituted(step: Step, values: Mapping[Step, Any]) -> tuple[Any, Any]:
    return map_leaves(lambda x: values[x] if isinstance(x, Step) else x, (step.args, step.kwargs))
