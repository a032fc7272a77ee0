"""Internal. One sweep of the sampler, and what it works on.

Start at `space.py` and `stage.py`, then read `sweep.py` and `engine.py`. The loop over sweeps is
`run/loop.py`.

Terms:

- V, the potential: the negative log density in unconstrained space.
- particle: one chain's state. The ensemble is all particles, in one tensor (particles, dim).
- sweep: one update of the ensemble, a local move and then birth-death. `epoch` is its number.
- local move: an HMC or Langevin update of each particle by itself.
- unstable: a trajectory whose energy error shows that the step is too large. The threshold is far
  below that of a divergence.
- birth-death: the move that replaces a particle by an offspring, which is a proposal made from the
  other particles and the fitted Gaussians. A generation is one such proposal per particle.
- path: the densities between a Gaussian and the posterior, along which particles are annealed.
- population: particles that are annealed together, in independent groups.
- redraw: birth-death for a few coordinates (a part), with the other coordinates fixed.
- clocks: the paper's birth-death, which has no Metropolis test.
- engine: the algorithm of a run. It chooses the first stage, and does the sweeps.
- stage: the state of a run between two sweeps, with the method that does the next sweep.
- work: computing cost, counted in scalar operations. It is never timed, so a seed fixes the run.
- frame: the coordinates and dtype that the moves use. `base` is the model without any frame.
- form: the way the target computes V, such as compiled, NaN-safe or in a loop over rows.
- wall: a bound of the support, at which trajectories reflect.
"""
