"""Fuse a tape's instructions into loops, so that intermediate values stay in registers."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from torch_bdl.program.native.tape import Addresses, Function, Instruction, Tape

# The most instructions in one loop, and in all fused loops together. They bound the compile time.
LOOP_BUDGET, BUDGET = 400, 2000
# Where a value is stored. A number from 0 up is instead the index of an input or output tensor.
REGISTER, MEMORY, CONSTANT = -1, -2, -3

Place = tuple[int, int]
"""(where a value is stored, its column in the table), or (REGISTER, the line that computed it)."""

Body = tuple[tuple[Function, tuple[Place | None, ...], Place | None, bool], ...]
"""For each line: its function, operands and result, and whether it adds to an earlier result."""

PRODUCT: Body = ()
"""Marks the matrix product loop of `products.py`."""


class Loop(NamedTuple):
    body: Body
    table: Addresses  # (iterations, columns)


def loops_of(tape: Tape) -> tuple[list[Loop], int]:
    """Return the loops in the order in which to run them, and how many vectors they store."""
    groups = _groups(tape.instructions)
    lines = {each: (id(group), line) for group in groups for line, each in enumerate(group)}
    registers: dict[tuple[Instruction, int], int] = {}
    stored = np.zeros(tape.size, bool)
    for each in lines:
        if not each.fused and each.writes is None:
            stored[each.result] = True
        for position, operand in enumerate(each.operands):
            if operand is None or operand[0] <= 0 or each.reads is not None:
                continue
            maker = tape.maker(operand) if each.fused else None
            if maker and lines[maker][0] == lines[each][0]:
                registers[each, position] = lines[maker][1]
            else:
                stored[operand] = True
    # A fused result is stored whole if any of it is.
    for each in lines:
        if each.fused and each.writes is None and stored[each.result].any():
            stored[each.result] = True
    slots = np.cumsum(stored, dtype=np.int32)

    def loop(group: list[Instruction]) -> Loop:
        if (matrix := group[0].matrix) is not None:
            terms, sums = slots[group[0].operands[0]], slots[group[0].result]
            return Loop(
                PRODUCT, np.concatenate([[len(terms), -matrix], terms, sums], dtype=np.int32)
            )
        columns: dict[bytes, int] = {}

        def place(addresses: Addresses, tensor: int | None) -> Place:
            if tensor is None:
                tensor, addresses = (
                    (MEMORY, slots[addresses]) if addresses[0] > 0 else (CONSTANT, -addresses)
                )
            # A loop of one instruction does not merge equal columns, so more loops share a body.
            key = addresses.tobytes() + bytes([len(columns)] if len(group) == 1 else ())
            return tensor, columns.setdefault(key, len(columns))

        body = []
        for each in group:
            operands = tuple(
                (REGISTER, registers[each, position])
                if (each, position) in registers
                else (None if operand is None else place(operand, each.reads))
                for position, operand in enumerate(each.operands)
            )
            kept = each.writes is not None or stored[each.result[0]]
            result = place(each.result, each.writes) if kept else None
            body.append((each.function, operands, result, each.operands[0] is each.result))
        turns = len(group[0].result)
        table = np.frombuffer(b"".join(key[: 4 * turns] for key in columns), np.int32)
        return Loop(tuple(body), table.reshape(-1, turns).T)

    return [loop(group) for group in groups], int(slots[-1]) + 1


def _groups(instructions: list[Instruction]) -> list[list[Instruction]]:
    """Group instructions: fuse long ones of equal length, and join short ones of one kind."""
    longest = LOOP_BUDGET if sum(each.fused for each in instructions) <= BUDGET else 1
    stages: dict[tuple[Any, ...], list[Instruction]] = defaultdict(list)
    for each in instructions:
        if each.fused:
            stages[each.time, len(each.result)].append(each)
        elif each.matrix is not None:
            stages[each.time, each].append(each)
        else:
            kinds = (None if part is None else part.item(0) > 0 for part in each.operands)
            stages[each.time, each.function, each.reads, each.writes, tuple(kinds)].append(each)
    groups = []
    for _, stage in sorted(stages.items(), key=lambda pair: pair[0][0]):
        if stage[0].fused:
            groups += [stage[start : start + longest] for start in range(0, len(stage), longest)]
        else:
            columns = zip(*((each.result, *each.operands) for each in stage), strict=True)
            result, *operands = (None if c[0] is None else np.concatenate(c) for c in columns)
            groups.append([replace(stage[0], operands=operands, result=cast(Addresses, result))])
    return groups
