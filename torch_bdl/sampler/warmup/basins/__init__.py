"""Sort points into the basins of V, and learn each basin's shape and mass."""
