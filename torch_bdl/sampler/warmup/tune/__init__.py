"""Tune the moves for the basins that were found, and freeze them."""
