"""A network's posterior in one call, with the choices that predict best already made."""

from torch_bdl.fit.fit import fit_network
from torch_bdl.fit.stored import load_posterior

__all__ = ["fit_network", "load_posterior"]
