"""A Pyro model as a batched potential on one tensor of shape (particles, dim)."""

from torch_bdl.target.base import Target
from torch_bdl.target.discrete import sample_discrete
from torch_bdl.target.function import FunctionTarget
from torch_bdl.target.inputs import BoundModel, TargetOptions
from torch_bdl.target.model import ModelTarget

__all__ = [
    "BoundModel",
    "FunctionTarget",
    "ModelTarget",
    "Target",
    "TargetOptions",
    "sample_discrete",
]
