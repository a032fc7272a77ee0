"""Internal. A kernel that release 0.1 pickled looks for its options here."""

from torch_bdl.run.options import Options

__all__ = ["Options"]
