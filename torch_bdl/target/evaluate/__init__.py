"""Compute V and ∇V for many particles, from a function that gives V for one.

Start at `backend.py`, which lists the back ends. `rowwise.py` runs a function on one of them, and
`gradient.py` uses that for V and ∇V. `check.py` compares the result with the function itself, and
steps down to a slower back end if they differ. `traced.py` makes a `Target` of all this.
"""
