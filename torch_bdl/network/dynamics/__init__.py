"""Warm-up and sweeps for a network with too many modes to list. Each particle is its own chain.

    dynamics            batches      warm-up
    "sghmc", "mclmc"    any          `Training`
    the others          full         `Descend`, then `Chains`
    the others          minibatches  `Descend`, then `Training` of "sgld"

Start at `training.py` (`Training`) or `descent.py` (`Descend`). `chains.py` has `Chains`,
`sweep.py` the sweeps that follow warm-up, and `cycles.py` the AdamW chains of `fit_network`.
"""
