"""Any `nn.Module` as a Pyro model over its weights."""

from torch_bdl.network.model import BayesianNetwork

__all__ = ["BayesianNetwork"]
