"""The fall of the step at the end of a sweep, in the dynamics that have no Metropolis test.

A long step crosses the posterior quickly and overheats its stiffest directions. Those are also the
quickest to settle, so a short run of small steps before each draw removes most of the bias.
"""

# The last step, over the full one.
LEAST = 0.03


def cooled(step: int, steps: int, share: float) -> float:
    """Return the size of that step over the full size, if the last `share` of them shrink."""
    return min(1.0, LEAST + (1 - (step + 1) / steps) / share)
