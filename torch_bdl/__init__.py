"""Birth-death Langevin sampling for Pyro: every mode of a posterior at its right weight.

Only the names in `__all__` here, in `torch_bdl.plots` and in `torch_bdl.pde` are public.
"""

from torch_bdl.auto import AutoMCMC
from torch_bdl.export import to_arviz
from torch_bdl.fit import fit_network, load_posterior
from torch_bdl.fit.posterior import Posterior
from torch_bdl.kernel import BirthDeathLangevin
from torch_bdl.network import BayesianNetwork
from torch_bdl.report.checks import SamplingWarning
from torch_bdl.report.report import Report
from torch_bdl.target import sample_discrete

__version__ = "0.4.0"

__all__ = [
    "AutoMCMC",
    "BayesianNetwork",
    "BirthDeathLangevin",
    "Posterior",
    "Report",
    "SamplingWarning",
    "fit_network",
    "load_posterior",
    "sample_discrete",
    "to_arviz",
]
