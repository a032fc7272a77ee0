"""Internal. Kernels pickled by release 0.1 import `Options` from this path."""

from torch_bdl.run.options import Options

__all__ = ["Options"]
