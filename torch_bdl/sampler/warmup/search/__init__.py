"""Find where the posterior has mass."""
