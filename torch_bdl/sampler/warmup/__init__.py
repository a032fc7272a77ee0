"""Warm-up: find the modes, fit Gaussians to them, and tune the moves. Start at `search.py`."""
