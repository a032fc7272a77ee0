"""Change the coordinates that the moves work on, for a symmetry or a funnel.

Start at `change.py`. The `symmetry` package defines its terms.
"""
