"""Compile a program to SIMD machine code for the CPU, with LLVM.

Start at `segments.py`, which picks the steps to compile. `translate.py` puts them on a tape
(`tape.py`), `fuse.py` groups the instructions into loops, and `machine.py` compiles and runs those.

Terms (see also `torch_bdl.program`):
    vector: A SIMD vector. It holds the same scalar for several rows.
    lane: One element of a vector, which belongs to one row.
    address: An integer that names one scalar of a row's computation, or one constant.
    tape: A list of instructions. Each applies one scalar function to arrays of addresses.
    loop: Instructions that run together. Its body is code, and its table lists the addresses.
    routine: A compiled tape.
    segment: Consecutive steps that run as one routine. Torch runs the steps between segments.
"""

from torch_bdl.program.native.segments import compiled

__all__ = ["compiled"]
