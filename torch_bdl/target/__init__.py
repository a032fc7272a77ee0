"""A Pyro model as a batched potential on one tensor of shape (particles, dim)."""

from torch_bdl.target.base import Target
from torch_bdl.target.build import build_target
from torch_bdl.target.discrete import sample_discrete

__all__ = ["Target", "build_target", "sample_discrete"]
