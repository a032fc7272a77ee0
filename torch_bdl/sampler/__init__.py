"""Internal. The loop, the sweep and warm-up."""
