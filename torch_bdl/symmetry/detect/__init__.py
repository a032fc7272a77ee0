"""Find a model's symmetries. Candidates come from the sites' shapes, and each is tested on V.

`rotations.py`, `permutations.py` and `near_permutations.py` each find one kind. A cloud is the
entries of a sample of points from one basin.
"""
