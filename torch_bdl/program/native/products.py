"""The loop that multiplies a constant matrix by a varying vector.

It keeps a block of sums in registers, so each multiplication needs one load and no store.
"""

import numpy as np

from torch_bdl.program.native.lanes import Code

# Sums per block. This many fill the registers of AVX2, and keep AVX-512's multipliers nearly busy.
BLOCK = 6

# The table has the number of terms, the place of the matrix among the constants, and
# then the places in memory of the terms and of the sums.
_HEAD = """
entry:
  %head = load [2 x i32], ptr %table
  %terms = extractvalue [2 x i32] %head, 0
  %offset = extractvalue [2 x i32] %head, 1
  %inputs = getelementptr i32, ptr %table, i32 2
  %outputs = getelementptr i32, ptr %inputs, i32 %terms
  %matrix = getelementptr {scalar}, ptr %constants, i32 %offset
  br label %block
block:
  %output = phi ptr [%outputs, %entry], [%later, %store]
  %start = phi ptr [%matrix, %entry], [%following, %store]
  br label %term
term:
  %input = phi ptr [%inputs, %block], [%next, %term]
  %factors = phi ptr [%start, %block], [%following, %term]
"""
_SUM = "  %sum{i} = phi {real} [zeroinitializer, %block], [%total{i}, %term]\n"
_LOAD = """
  %slot = load i32, ptr %input
  %place = getelementptr {real}, ptr %memory, i32 %slot
  %x = load {real}, ptr %place, align 4
"""
_MULTIPLY = """
  %at{i} = getelementptr {scalar}, ptr %factors, i32 {i}
  %one{i} = load <1 x {scalar}>, ptr %at{i}, align 4
  %all{i} = shufflevector <1 x {scalar}> %one{i}, <1 x {scalar}> poison, {whole} zeroinitializer
  %total{i} = call {real} @llvm.fmuladd.{kind}({real} %all{i}, {real} %x, {real} %sum{i})
"""
_NEXT_TERM = """
  %next = getelementptr i32, ptr %input, i32 1
  %following = getelementptr {scalar}, ptr %factors, i32 {block}
  %more = icmp ult ptr %next, %outputs
  br i1 %more, label %term, label %store
store:
"""
_STORE = """
  %entry{i} = getelementptr i32, ptr %output, i32 {i}
  %slot{i} = load i32, ptr %entry{i}
  %place{i} = getelementptr {real}, ptr %memory, i32 %slot{i}
  store {real} %total{i}, ptr %place{i}, align 4
"""
_NEXT_BLOCK = """
  %later = getelementptr i32, ptr %output, i32 {block}
  %again = icmp ult ptr %later, %end
  br i1 %again, label %block, label %done
done:
  ret void
"""


def product_source(code: Code) -> str:
    """Return the loop's body in LLVM IR, for the dtype of `code`."""
    names = {"scalar": code.scalar, "real": code.real, "whole": f"<{code.width} x i32>"}
    names |= {"kind": f"v{code.width}f{code.bits}", "block": str(BLOCK)}
    parts = _HEAD, _SUM, _LOAD, _MULTIPLY, _NEXT_TERM, _STORE, _NEXT_BLOCK
    return "".join(
        part.format(i=i, **names) for part in parts for i in range(BLOCK if "{i}" in part else 1)
    )


def in_blocks(matrices: np.ndarray) -> np.ndarray:
    """Lay out matrices (..., m, k) as the loop reads them: (..., blocks, k, BLOCK)."""
    *batch, height, terms = matrices.shape
    padded = np.zeros((*batch, height + -height % BLOCK, terms), matrices.dtype)
    padded[..., :height, :] = matrices
    return np.ascontiguousarray(padded.reshape(*batch, -1, BLOCK, terms).swapaxes(-1, -2))
