"""Find a symmetry, a rotation or a funnel, and change the coordinates that the moves work on."""
