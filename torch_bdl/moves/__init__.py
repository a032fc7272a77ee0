"""Internal. The MCMC moves. Each maps (ensemble, settings, generator) to (ensemble, outcome).

Start with the two default moves: `kinetic.py`, the local (HMC) move, and `birth_death.py`, which
moves particles between modes. `unadjusted.py` and `clock.py` are the paper's Algorithm 1. Where
Gaussians do not fit, `annealed_offspring.py` and `population.py` do birth-death along `path.py`.

Throughout, π is the posterior density, and the potential V is −log π up to a constant. A sweep
applies the chosen moves to every particle.
"""
