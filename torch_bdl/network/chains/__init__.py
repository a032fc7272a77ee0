"""The engines for a network with too many modes to list. Each particle is its own chain.

    dynamics            batches      warm-up
    "sghmc", "mclmc"    any          `Training`
    the others          full         `Descend`, then `Chains`
    the others          minibatches  `Descend`, then `Training` of "sgld"

Start at `engine.py`, which follows this table. The stages are in `training.py`, `descent.py` and
`exact.py`, and `sweep.py` has a sweep of each approximate dynamics. `adamw.py` is the engine of
`fit_network`'s AdamW chains.
"""
