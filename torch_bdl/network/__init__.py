"""`BayesianNetwork`: any `nn.Module` as a Pyro model over its weights.

Start at `model.py`. `task.py` pairs the module with its data, and `target.py` turns that into the
potential that the kernel samples. `chains/` has the engines and moves for networks. `predict.py`
turns draws into predictions. A "row" is one example: an index of the data's first axis.
"""

from torch_bdl.network.model import BayesianNetwork

__all__ = ["BayesianNetwork"]
