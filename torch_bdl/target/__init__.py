"""A Pyro model as a batched potential on one tensor of shape (particles, dim).

Start at `base.py` for the interface, then `model/`, which reads a Pyro model and gives V for one
particle. `evaluate/` batches and checks that.

Terms (see `torch_bdl.program` for row, program, path, obstacle and wide):
    V, the potential: The negative log density, up to a constant. Differences are in nats.
    the model's own space: The values of the sites, as the model sees them.
    the sampler's space: Pyro's unconstrained space, except that a site with walls keeps its values.
    wall: A bound of a support that the sampler handles directly, by reflecting or wrapping.
    moving support: A support that depends on another latent site.
    pooled site: A site whose location-scale prior has a latent scale, as in a hierarchical model.
    frame: The same posterior in other coordinates or in float64. The original is its "base".
    survey: A few runs of the model, to find its sites.
    back end: What computes V. From fastest to slowest: machine code, torch, a loop over particles.
    audit: A comparison of the program with the model. If they differ, the next back end is used.
"""

from torch_bdl.target.base import Target
from torch_bdl.target.function import FunctionTarget
from torch_bdl.target.inputs import BoundModel, TargetOptions
from torch_bdl.target.model.discrete import sample_discrete
from torch_bdl.target.model.target import ModelTarget

__all__ = [
    "BoundModel",
    "FunctionTarget",
    "ModelTarget",
    "Target",
    "TargetOptions",
    "sample_discrete",
]
