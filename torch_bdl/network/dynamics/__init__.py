"""How a network is sampled when its modes cannot be listed: each particle is a chain of its own.

    dynamics            batches      warm-up
    "sghmc", "mclmc"    any          `Training`
    the others          full         `Descend`, then `Chains`
    the others          minibatches  `Descend`, then `Training` of "sgld"

`sweep.py` has the sweeps that follow warm-up.
"""
