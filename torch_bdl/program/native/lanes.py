"""Write LLVM IR as arithmetic on vectors that hold one row in each lane."""

import struct
from dataclasses import dataclass

import numpy as np
import torch

# The size of a cache line. On most CPUs it takes two registers, whose instructions run in parallel.
VECTOR_BYTES = 64


class Code:
    """A block of LLVM IR with no branches. Identical instructions are emitted only once."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.numbers = np.finfo(f"f{dtype.itemsize}")
        self.width, self.bits = VECTOR_BYTES // dtype.itemsize, 8 * dtype.itemsize
        self.scalar = "float" if self.bits == 32 else "double"
        self.real, self.whole, self.flags = (
            f"<{self.width} x {kind}>" for kind in (self.scalar, f"i{self.bits}", "i1")
        )
        self.lines: list[str] = []
        self._names: dict[str, str] = {}

    def emit(self, instruction: str, shared: bool = True) -> str:
        """Add an instruction, and return its result's name. With `shared`, reuse an equal one."""
        if not shared or instruction not in self._names:
            self._names[instruction] = f"%v{len(self.lines)}"
            self.lines.append(f"{self._names[instruction]} = {instruction}")
        return self._names[instruction]

    def lanes(self, kind: str, instruction: str) -> "Lanes":
        return Lanes(self, kind, self.emit(instruction))

    def constant(self, kind: str, value: "Lanes | float") -> "Lanes":
        if isinstance(value, Lanes):
            return value.number if kind == self.real else value
        if kind == self.whole:
            return Lanes(self, kind, f"splat (i{self.bits} {value})")
        digits = struct.pack(">d", self.numbers.dtype.type(value)).hex()
        return Lanes(self, self.real, f"splat ({self.scalar} 0x{digits})")


@dataclass(frozen=True, eq=False)
class Lanes:
    """A vector of floats, integers or booleans. As in torch, a boolean counts as 0 or 1."""

    code: Code
    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    @property
    def number(self) -> "Lanes":
        return self.choose(1, 0) if self.kind == self.code.flags else self

    @property
    def truth(self) -> "Lanes":
        return self if self.kind == self.code.flags else self.compare("une", 0)

    def reinterpreted(self) -> "Lanes":
        """Return the bits of floats as integers, or the reverse."""
        kind = self.code.whole if self.kind == self.code.real else self.code.real
        return self.code.lanes(kind, f"bitcast {self} to {kind}")

    def choose(self, a: "Lanes | float", b: "Lanes | float") -> "Lanes":
        """Return a where this is true, and else b."""
        a, b = (self.code.constant(self.code.real, value) for value in (a, b))
        return self.code.lanes(a.kind, f"select {self.truth}, {a}, {b}")

    def call(self, intrinsic: str, *others: "Lanes | float") -> "Lanes":
        code = self.code
        arguments = ", ".join(str(code.constant(code.real, value)) for value in (self, *others))
        name = f"@llvm.{intrinsic}.v{code.width}f{code.bits}"
        return code.lanes(code.real, f"call {code.real} {name}({arguments})")

    def times_plus(self, factor: "Lanes | float", term: "Lanes | float") -> "Lanes":
        return self.call("fmuladd", factor, term)

    def compare(self, relation: str, other: "Lanes | float") -> "Lanes":
        other = self.code.constant(self.code.real, other)
        return self.code.lanes(self.code.flags, f"fcmp {relation} {self.number}, {other.name}")

    def _arithmetic(self, name: str, other: "Lanes | float") -> "Lanes":
        first = self.number
        return first._binary(name if first.kind == self.code.whole else f"f{name}", other)

    def _binary(self, name: str, other: "Lanes | float") -> "Lanes":
        other = self.code.constant(self.kind, other)
        return self.code.lanes(self.kind, f"{name} {self}, {other.name}")

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("add", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("sub", other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("mul", other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("div", other)

    def __rsub__(self, other: float) -> "Lanes":
        return self.code.constant(self.code.real, other) - self

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.code.constant(self.code.real, other) / self

    def __neg__(self) -> "Lanes":
        return self.code.lanes(self.code.real, f"fneg {self.number}")

    def __abs__(self) -> "Lanes":
        return self.call("fabs")

    def __lt__(self, other: "Lanes | float") -> "Lanes":
        return self.compare("olt", other)

    def __gt__(self, other: "Lanes | float") -> "Lanes":
        return self.compare("ogt", other)

    def __and__(self, other: "Lanes | int") -> "Lanes":
        return self._binary("and", other)

    def __or__(self, other: "Lanes | int") -> "Lanes":
        return self._binary("or", other)

    def __invert__(self) -> "Lanes":
        return self.code.lanes(self.code.flags, f"xor {self.truth}, splat (i1 true)")

    def __lshift__(self, places: int) -> "Lanes":
        return self._binary("shl", places)

    def __rshift__(self, places: int) -> "Lanes":
        return self._binary("lshr", places)
