"""Internal. Warm-up: find the modes, fit Gaussians to them, and tune the moves.

Start at `search.py`, which finds the modes. `tune/balance.py` then tunes the moves. For a
rough posterior, `anneal.py` replaces both. Most constants are in `numbers.py`.

Terms, besides those of the `sampler` and `symmetry` packages:

- explorer: a short adaptive HMC chain that runs from a start (initial point) into a mode. Its last
  point is its end.
- lineage: one start and all the points derived from it. It counts once in any basin.
- basin: a set of points at a similar V with no barrier (rise in V) between them. It is a candidate
  for a mode. Its members are the particles in it, and its level is their typical V.
- hits: the number of explorers that reached a basin.
- heavy, light: with much or little posterior mass. Deep and low refer to V.
- trap: a local minimum of V with negligible mass.
- spike: a place where the density seems unbounded, as when a mixture component's scale goes to 0.
- probe: a single point, evaluated to look for a mode that the explorers missed.
- round: an adaptation window of `WARMUP.round` sweeps. The Gaussians are refitted after each.
- survey: the rounds in which each basin's members move without birth-death.
- well: a mode of a few coordinates (a part), nearly independent of the other coordinates.
"""
