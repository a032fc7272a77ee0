"""Sort what was found into basins, and give each a Gaussian and a mass."""
