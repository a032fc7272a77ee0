"""The back end that runs a program as vector machine code on a CPU, with a row in each lane."""

from torch_bdl.program.native.segments import compiled

__all__ = ["compiled"]
