"""Compile loops with LLVM, and run a list of them over the rows, a vector's width at a time.

A loop's addresses are data, so one body is compiled once for all the steps and models that have
it. The time to build then hardly depends on how long a program is.
"""

import ctypes
import re
import threading
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bdl.program.native.fuse import CONSTANT, MEMORY, REGISTER, Body, Place, loops_of
from torch_bdl.program.native.lanes import VECTOR_BYTES, Code, Lanes
from torch_bdl.program.native.tape import Tape

CPU = torch.device("cpu")
_SHARED = "ptr %memory, ptr %constants, ptr %tensors, i64 %rows"
_LOOP = """
define void @{name}(ptr %table, ptr %end, {shared}, i64 %first) nounwind {{
entry:
  br label %turn
turn:
  %at = phi ptr [%table, %entry], [%next, %turn]
  {lines}
  %next = getelementptr i32, ptr %at, i64 {columns}
  %more = icmp ult ptr %next, %end
  br i1 %more, label %turn, label %done
done:
  ret void
}}
"""
# The last vector of rows may overlap the one before it.
_DRIVER = f"""
define void @run(ptr %calls, ptr %end, {_SHARED}, i64 %width) nounwind {{
entry:
  %last = sub i64 %rows, %width
  br label %vector
vector:
  %due = phi i64 [0, %entry], [%after, %ended]
  %more = icmp slt i64 %due, %last
  %first = select i1 %more, i64 %due, i64 %last
  br label %call
call:
  %at = phi ptr [%calls, %vector], [%next, %call]
  %fields = load [3 x ptr], ptr %at
  %loop = extractvalue [3 x ptr] %fields, 0
  %table = extractvalue [3 x ptr] %fields, 1
  %stop = extractvalue [3 x ptr] %fields, 2
  call void %loop(ptr %table, ptr %stop, {_SHARED}, i64 %first)
  %next = getelementptr [3 x ptr], ptr %at, i64 1
  %again = icmp ult ptr %next, %end
  br i1 %again, label %call, label %ended
ended:
  %after = add i64 %due, %width
  br i1 %more, label %vector, label %done
done:
  ret void
}}
"""
_LOCK = threading.Lock()


class Routine:
    """A tape as machine code."""

    def __init__(self, tape: Tape, dtype: torch.dtype) -> None:
        loops, vectors = loops_of(tape)
        self.width, self.memory = VECTOR_BYTES // dtype.itemsize, vectors * VECTOR_BYTES
        with _LOCK:
            self._run = _compiler().run
            entries = _compiler().entries((loop.body for loop in loops), dtype)
        self._constants = torch.from_numpy(np.concatenate(tape.constants)).to(dtype)
        self._tables = np.concatenate([loop.table.ravel() for loop in loops])
        edges = self._tables.ctypes.data + 4 * np.cumsum([0, *(loop.table.size for loop in loops)])
        self._calls = np.stack([entries, edges[:-1], edges[1:]], 1).astype(np.int64)
        self._span = self._calls.ctypes.data, self._calls.ctypes.data + self._calls.nbytes

    def __call__(self, tensors: Sequence[Tensor], rows: int) -> None:
        """Read and write contiguous tensors (..., rows), with at least `width` rows."""
        memory = torch.empty(self.memory, dtype=torch.uint8, device=CPU)
        if any(type(tensor) is not Tensor for tensor in (memory, *tensors)):
            raise TypeError("Machine code needs plain tensors, as others may have no memory.")
        pointers = (ctypes.c_void_p * len(tensors))(*map(Tensor.data_ptr, tensors))
        shared = memory.data_ptr(), self._constants.data_ptr(), pointers, rows
        self._run(*self._span, *shared, self.width)


class _Compiler:
    def __init__(self) -> None:
        import llvmlite.binding as llvm  # here, so that a broken install only loses speed

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        host = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            *host, opt=1, jit=True
        )
        self._llvm, self._context = llvm, llvm.create_context()
        self._engine = llvm.create_mcjit_compiler(self._parsed(_DRIVER), machine)
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *5 * [ctypes.c_void_p], *2 * [ctypes.c_int64])
        self.run = signature(self._engine.get_function_address("run"))
        self._entries: dict[tuple[Body, torch.dtype], int] = {}

    def entries(self, bodies: Iterable[Body], dtype: torch.dtype) -> list[int]:
        """Return the address of each body's machine code."""
        keys = [(body, dtype) for body in bodies]
        new = dict.fromkeys(key for key in keys if key not in self._entries)
        names = {key: f"loop{index}" for index, key in enumerate(new, len(self._entries))}
        if names:
            text = "".join(_source(name, *key) for key, name in names.items())
            self._engine.add_module(self._parsed(text + _declarations(text)))
            self._engine.finalize_object()
            self._entries |= {k: self._engine.get_function_address(n) for k, n in names.items()}
        return [self._entries[key] for key in keys]

    def _parsed(self, text: str) -> Any:
        module = self._llvm.parse_assembly(text, self._context)
        module.verify()  # A fault that LLVM met later would end the process.
        return module


_compiler = cache(_Compiler)


def _source(name: str, body: Body, dtype: torch.dtype) -> str:
    code = Code(dtype)
    aligned = f"align {dtype.itemsize}"

    def pointer(place: Place) -> str:
        where, column = place
        entry = code.emit(f"getelementptr i32, ptr %at, i64 {column}")
        index = code.emit(f"zext i32 {code.emit(f'load i32, ptr {entry}')} to i64")
        if where == MEMORY:
            return code.emit(f"getelementptr {code.real}, ptr %memory, i64 {index}")
        if where == CONSTANT:
            return code.emit(f"getelementptr {code.scalar}, ptr %constants, i64 {index}")
        start = code.emit(f"getelementptr ptr, ptr %tensors, i64 {where}")
        index = code.emit(f"add i64 {code.emit(f'mul i64 {index}, %rows')}, %first")
        start = code.emit(f"load ptr, ptr {start}")
        return code.emit(f"getelementptr {code.scalar}, ptr {start}, i64 {index}")

    def load(place: Place, shared: bool) -> Lanes:
        if place[0] == REGISTER:
            return values[place[1]]
        if place[0] != CONSTANT:
            instruction = f"load {code.real}, ptr {pointer(place)}, {aligned}"
            return Lanes(code, code.real, code.emit(instruction, shared))
        one = f"<1 x {code.scalar}>"
        value = code.emit(f"load {one}, ptr {pointer(place)}, {aligned}")
        spread = f"{one} {value}, {one} poison, <{code.width} x i32> zeroinitializer"
        return code.lanes(code.real, f"shufflevector {spread}")

    values: list[Lanes] = []
    for function, operands, result, adds in body:
        values.append(function(*(place and load(place, not adds) for place in operands)))
        if result is not None:
            code.lines.append(f"store {values[-1].number}, ptr {pointer(result)}, {aligned}")
    places = (place for _, operands, result, _ in body for place in (*operands, result) if place)
    columns = 1 + max(column for where, column in places if where != REGISTER)
    return _LOOP.format(name=name, shared=_SHARED, lines="\n  ".join(code.lines), columns=columns)


def _declarations(text: str) -> str:
    calls = {
        name: (kind, rest) for kind, name, rest in re.findall(r"call (<.*?>) (@.*?)\((.*)", text)
    }
    return "".join(
        f"declare {kind} {name}({', '.join([kind] * rest.count(kind))})\n"
        for name, (kind, rest) in calls.items()
    )
