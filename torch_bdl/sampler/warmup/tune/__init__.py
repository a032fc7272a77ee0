"""Bring the particles to equilibrium, and settle the moves that sampling will use."""
