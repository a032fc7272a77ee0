"""Internal. Plain tensors: particles, metrics, Gaussians, kernel densities, walls and ranks."""
