"""Internal. The building blocks of the sampler, on plain tensors and without Pyro.

Start with `ensemble.py` (the particles) and `gaussians.py` (the mixture that is fitted to the
modes). `metric.py` has the mass matrices, `boundaries.py` the bounds, and `symmetry.py` label
switching. `threads.py` and `team.py` divide work among threads and among processes.

Throughout, π is the posterior density, and the potential V is −log π up to a constant.
"""
