"""`fit_network` and `load_posterior`: a network's posterior in one call, with tuned defaults.

Start at `fit.py`. `prepare.py` makes every guess about the module and the data, and `plan.py` sets
the length of each run. `sampling.py` runs the trials and then the final chains. A trial is a short
run that is scored on held-out rows. It is "cold" below temperature 1, and "warm" at 1.
`posterior.py` has the result.
"""

from torch_bdl.fit.fit import fit_network
from torch_bdl.fit.stored import load_posterior

__all__ = ["fit_network", "load_posterior"]
