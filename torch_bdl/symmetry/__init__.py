"""Internal. Symmetries of a posterior: what they are, how to find them, and their moves.

Start at `base.py`, the interface that the sampler uses. Its kinds are in `exact.py`, `near.py` and
`unrotated.py`. `cell.py` and `rotation.py` have the groups, and `detect/` finds them.

Terms:

- entry: one scalar of a site. A component is the entries that a relabelling moves together.
- relabelling: a permutation or sign flip of a model's components. A symmetry is a group of
  relabellings that leave V unchanged. Under a near symmetry they change V a little.
- factor: a set of components that can be permuted or sign-flipped, independently of other sets.
- copy, cell: a symmetry divides the space into equivalent copies. The cell is the copy that is
  sampled. A point's image is its relabelling that lies in the cell, and to fold a point is to map
  it to its image.
- pivot: a reference point. The cell holds the points that are nearer to it than any of their
  relabellings are.
- sticks: the stick-breaking coordinates of a vector of weights.
"""
