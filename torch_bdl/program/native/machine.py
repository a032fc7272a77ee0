"""Compile loops with LLVM, and run a list of them over the rows, a vector's width at a time.

A loop reads its addresses from a table, so each body is compiled once, and shared by all steps
and models that use it. Compile time then hardly depends on the length of a program.
"""

import ctypes
import os
import re
import threading
from array import array
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bdl.core.threads import in_fewer_threads, thread_count
from torch_bdl.program.native.fuse import CONSTANT, MEMORY, PRODUCT, REGISTER, Body, Place, loops_of
from torch_bdl.program.native.lanes import VECTOR_BYTES, Code, Lanes
from torch_bdl.program.native.products import product_source
from torch_bdl.program.native.scratch import thread_scratch
from torch_bdl.program.native.tape import Tape

CPU = torch.device("cpu")
_SHARED = "ptr %memory, ptr %constants, ptr %tensors, i64 %rows"
_FUNCTION = "define void @{name}(ptr %table, ptr %end, {shared}, i64 %first) nounwind {{{body}}}\n"
_LOOP = """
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
"""
# Threads take vectors of rows from a shared counter. The last vector may overlap the one before.
_DRIVER = f"""
define void @run(ptr %stages, ptr %stop, ptr %counter, ptr %memory, i64 %rows, i64 %last,
                 i64 %stride) nounwind {{
entry:
  %limit = add i64 %last, %stride
  br label %vector
vector:
  %due = atomicrmw add ptr %counter, i64 %stride monotonic
  %first = call i64 @llvm.smin.i64(i64 %due, i64 %last)
  %more = icmp slt i64 %due, %limit
  br i1 %more, label %stage, label %done
stage:
  %now = phi ptr [%stages, %vector], [%later, %ended]
  %routine = load [4 x ptr], ptr %now
  %calls = extractvalue [4 x ptr] %routine, 0
  %end = extractvalue [4 x ptr] %routine, 1
  %constants = extractvalue [4 x ptr] %routine, 2
  %tensors = extractvalue [4 x ptr] %routine, 3
  br label %call
call:
  %at = phi ptr [%calls, %stage], [%next, %call]
  %fields = load [3 x ptr], ptr %at
  %loop = extractvalue [3 x ptr] %fields, 0
  %table = extractvalue [3 x ptr] %fields, 1
  %edge = extractvalue [3 x ptr] %fields, 2
  call void %loop(ptr %table, ptr %edge, {_SHARED}, i64 %first)
  %next = getelementptr [3 x ptr], ptr %at, i64 1
  %again = icmp ult ptr %next, %end
  br i1 %again, label %call, label %ended
ended:
  %later = getelementptr [4 x ptr], ptr %now, i64 1
  %further = icmp ult ptr %later, %stop
  br i1 %further, label %stage, label %vector
done:
  ret void
}}
declare i64 @llvm.smin.i64(i64, i64)
"""
_LOCK = threading.Lock()  # for the compiler, which a fork must not find in use
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )
# The fewest scalar operations for which an extra thread is worth waking.
THREAD_WORK = 600_000


class Job(NamedTuple):
    """Routines to run in order on each vector of rows.

    The vectors start at offsets `first`, `first + stride`, ..., `last` in every tensor.
    """

    stages: list[int]  # results of `Routine.stage`, concatenated
    first: int
    last: int
    stride: int


def run_jobs(jobs: Sequence[Job], rows: int, memory: int, work: int, owners: object) -> None:
    """Run the jobs. No result depends on the number of threads.

    Args:
        rows: The stride between consecutive elements of one row in a tensor.
        memory: The bytes of scratch memory that the routines need.
        work: The approximate total number of scalar operations.
        owners: Everything that the jobs point to. Each thread keeps it alive while it works, so
            that no sequence of interrupts can free it early.
    """
    run = _compiler().run

    def take_part(part: "tuple[Job, array[int], object]") -> None:
        job, table, _ = part
        start, scratch = table.buffer_info()[0], thread_scratch(memory)
        stop = start + table.itemsize * len(job.stages)
        run(start, stop, stop, scratch.address, rows, job.last, job.stride)

    # The threads' counter comes last in a job's table.
    parts = [(job, array("q", (*job.stages, job.first)), owners) for job in jobs]
    threads = max(1, min(thread_count(), work // THREAD_WORK))
    if threads == 1:
        for part in parts:
            take_part(part)
    else:
        in_fewer_threads(threads, take_part, [part for part in parts for _ in range(threads)])


def _check_plain(tensors: Sequence[Tensor]) -> None:
    if any(type(tensor) is not Tensor for tensor in tensors):
        raise TypeError("Machine code needs plain tensors: a Tensor subclass may have no storage.")


class Routine:
    """A tape as machine code."""

    def __init__(self, tape: Tape, dtype: torch.dtype) -> None:
        loops, vectors = loops_of(tape)
        self.dtype, self.work = dtype, tape.size
        self.width, self.memory = VECTOR_BYTES // dtype.itemsize, vectors * VECTOR_BYTES
        with _LOCK:
            entries = _compiler().entries((loop.body for loop in loops), dtype)
        self.constants = torch.from_numpy(np.concatenate(tape.constants)).to(dtype)
        self._tables = np.concatenate([loop.table.ravel() for loop in loops])
        edges = self._tables.ctypes.data + 4 * np.cumsum([0, *(loop.table.size for loop in loops)])
        self._calls = np.stack([entries, edges[:-1], edges[1:]], 1).astype(np.int64)
        self._span = self._calls.ctypes.data, self._calls.ctypes.data + self._calls.nbytes

    def __call__(self, tensors: Sequence[Tensor], rows: int) -> None:
        """Read and write contiguous tensors (..., rows), with at least `width` rows."""
        _check_plain(tensors)
        pointers = array("q", map(Tensor.data_ptr, tensors))
        job = Job(self.stage(pointers), 0, rows - self.width, self.width)
        run_jobs([job], rows, self.memory, rows * self.work, (self, tensors, pointers))

    def stage(self, pointers: "array[int]", constants: Tensor | None = None) -> list[int]:
        """Return a `Job` entry for the tensors at `pointers`. Keep the arguments alive for it."""
        constants = self.constants if constants is None else constants
        return [*self._span, constants.data_ptr(), pointers.buffer_info()[0]]


class _Compiler:
    def __init__(self) -> None:
        import llvmlite.binding as llvm  # Imported here, so a broken install only costs speed.

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        host = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            *host, opt=1, jit=True
        )
        self._llvm, self._context = llvm, llvm.create_context()
        self._engine = llvm.create_mcjit_compiler(self._parsed(_DRIVER), machine)
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *4 * [ctypes.c_void_p], *3 * [ctypes.c_int64])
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
        module.verify()  # Invalid IR raises here. Later it would abort the process.
        return module


_compiler = cache(_Compiler)


def _source(name: str, body: Body, dtype: torch.dtype) -> str:
    code = Code(dtype)
    if body == PRODUCT:
        return _FUNCTION.format(name=name, shared=_SHARED, body=product_source(code))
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
    loop = _LOOP.format(lines="\n  ".join(code.lines), columns=columns)
    return _FUNCTION.format(name=name, shared=_SHARED, body=loop)


def _declarations(text: str) -> str:
    calls = {
        name: (kind, rest) for kind, name, rest in re.findall(r"call (<.*?>) (@.*?)\((.*)", text)
    }
    return "".join(
        f"declare {kind} {name}({', '.join([kind] * rest.count(kind))})\n"
        for name, (kind, rest) in calls.items()
    )
