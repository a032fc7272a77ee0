"""What a move says of itself. The tensors stay on the device until the sweep ends."""

from typing import NamedTuple

import torch
from torch import Tensor


class Outcome(NamedTuple):
    """Of a local move. Each field has shape (particles,)."""

    acceptance: Tensor  # the probability with which the proposal was accepted
    non_finite: Tensor  # refused for a NaN or infinite potential
    divergent: Tensor  # refused for a huge energy error
    step_size: Tensor
    accuracy: Tensor | None = None  # the acceptance that the energy error alone would give
    unstable: Tensor | None = None  # whether that error shows a place too stiff for the step


class Turnover(NamedTuple):
    """Of a birth-death move. Every birth is paired with a death."""

    births: Tensor  # ()
    non_finite: Tensor | None = None  # (), offspring refused for their potential
    # −V − log q of the offspring and of the particles, (generations, 2, particles)
    log_weights: Tensor | None = None
    isolation: Tensor | None = None  # (), share of particles that see only their own kernel
    imbalance: Tensor | None = None  # (), the mean of |β − mean β|

    def then(self, later: "Turnover") -> "Turnover":
        """Add a further generation of offspring."""
        assert self.non_finite is not None
        assert later.non_finite is not None
        assert self.log_weights is not None
        assert later.log_weights is not None
        log_weights = torch.cat([self.log_weights, later.log_weights])
        return Turnover(self.births + later.births, self.non_finite + later.non_finite, log_weights)


class Counts(NamedTuple):
    """Of a whole sweep. A move that did not run is None."""

    local: Outcome | None = None
    turnover: Turnover | None = None
    redrawn: Tensor | None = None  # births of single coordinates, for each that has them
    noise: float = 0.0  # rounding in V that warm-up found and could not remove
    held_out: float | None = None  # the negative log likelihood of a held-out row, on average
