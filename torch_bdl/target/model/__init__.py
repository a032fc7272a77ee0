"""Read a Pyro model: find its sites, and compute V for one particle.

Start at `target.py`. `survey.py` finds the sites, `coordinates.py` maps them to the sampler's
space, and `density.py` gives V.
"""
