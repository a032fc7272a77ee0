"""Distribution functions and quantiles of mixtures, for which torch often has no method.

`formulas.py` has the distribution function of each known family, and `search.py` inverts it.
For any other family, `table.py` adds up its density.
"""
