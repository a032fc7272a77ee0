"""Find a symmetry, a rotation or a funnel, and change the coordinates that the moves work on.

Start at `change.py`. Terms, besides those of the `sampler` and `warmup` packages:

- entry: one scalar of a site. A component is the entries that a relabelling moves together.
- factor: a set of components that can be permuted or sign-flipped, independently of other sets.
- pivot: a reference point. The cell holds the points that are nearer to it than any of their
  relabellings are.
- fold: to map a point to its image in the cell.
- cloud: the entries of a sample of points from one basin.
- sticks: the stick-breaking coordinates of a vector of weights.
"""
