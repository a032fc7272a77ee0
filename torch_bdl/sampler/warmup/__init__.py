"""Internal. Explore, fit the modes, tune, then freeze. `schedule.py` gives the order."""
