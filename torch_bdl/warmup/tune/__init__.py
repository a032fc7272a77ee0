"""Tune the moves for the basins that were found, and freeze them for sampling.

Start at `balance.py`. Terms, besides those of the `sampler` and `warmup` packages:

- spacing: the number of sweeps between two nearly independent draws of a particle.
- feature: a scalar whose autocorrelation is measured, such as x_i, |x_i − mean| or V.
- duration: a trajectory's integration time, step size × steps.
- stiff: with regions where the step size is too large, so that trajectories are unstable.
- laggard: a particle that is stuck, or stays at a higher V than the rest of its basin.
"""
