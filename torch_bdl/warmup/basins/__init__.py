"""Sort points into the basins of V, and estimate each basin's shape and mass.

Start at `basins.py`, the record. `sort.py` builds it from the explorers' ends, and `survey.py`
refines it round by round. The terms are defined in the `warmup` package.
"""
