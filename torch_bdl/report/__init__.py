"""Internal. Running statistics of the draws, and what a user is told of them."""
