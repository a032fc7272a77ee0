"""Birth-death Langevin sampling for Pyro."""
