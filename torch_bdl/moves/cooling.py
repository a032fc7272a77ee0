"""The step size schedule of the moves without a Metropolis test: it decays at the end of a sweep.

A large step explores quickly, but inflates the variance in the directions of highest curvature.
Those also equilibrate fastest, so a few small steps before each draw remove most of the bias.
"""

# The size of the last step, as a fraction of the full step size.
FINAL_FRACTION = 0.03


def cooled(step: int, steps: int, share: float) -> float:
    """Return the step size multiplier at `step`. It decays over the last `share` of the steps."""
    return min(1.0, FINAL_FRACTION + (1 - (step + 1) / steps) / share)
