"""Shrink the step size before each draw, for the moves that have no Metropolis test.

A large step explores quickly, but inflates the variance in the directions of highest curvature.
Those directions also mix fastest, so a few small steps before each draw remove most of the bias.
"""

# The size of the last step, as a fraction of the full step size.
FINAL_FRACTION = 0.03


def cooled(step: int, steps: int, share: float) -> float:
    """Return the step size multiplier, which falls linearly from 1 to `FINAL_FRACTION`.

    The temperature does not change.

    Args:
        step: The index of this step, from 0.
        steps: The number of steps between two draws.
        share: Roughly the fraction of those steps, at the end, over which it falls.
    """
    return min(1.0, FINAL_FRACTION + (1 - (step + 1) / steps) / share)
