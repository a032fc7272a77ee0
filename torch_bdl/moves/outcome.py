"""The statistics that moves return. The tensors stay on the device until the sweep ends."""

from typing import NamedTuple

import torch
from torch import Tensor


class Outcome(NamedTuple):
    """The statistics of a local move. Each field has shape (particles,)."""

    acceptance: Tensor  # the probability with which the proposal was accepted
    non_finite: Tensor  # whether it was rejected for a NaN or infinite potential
    divergent: Tensor  # whether it was rejected for a huge energy error
    step_size: Tensor
    accuracy: Tensor | None = None  # the acceptance that the energy error alone would give
    unstable: Tensor | None = None  # whether that error shows that the step is too large here


class Turnover(NamedTuple):
    """The statistics of a birth-death move. Every birth is paired with a death."""

    births: Tensor  # ()
    non_finite: Tensor | None = None  # (), offspring rejected for a non-finite potential
    # Log weights −V − log q of offspring and particles, (generations, 2, particles)
    log_weights: Tensor | None = None
    isolation: Tensor | None = None  # (), clock move only: see `ClockOutcome`
    imbalance: Tensor | None = None  # (), clock move only: the mean of |β − mean β|

    def then(self, later: "Turnover") -> "Turnover":
        """Combine with the statistics of a later birth-death move in the same sweep."""
        assert self.non_finite is not None
        assert later.non_finite is not None
        assert self.log_weights is not None
        assert later.log_weights is not None
        log_weights = torch.cat([self.log_weights, later.log_weights])
        return Turnover(self.births + later.births, self.non_finite + later.non_finite, log_weights)


class Counts(NamedTuple):
    """The statistics of a whole sweep. A move that did not run is None."""

    local: Outcome | None = None
    turnover: Turnover | None = None
    redrawn: Tensor | None = None  # the births in `redraw_move`, for each marginal
    noise: float = 0.0  # the rounding error in V that warm-up found and could not remove
    spiked: bool = False  # whether warm-up left out a spike of seemingly unbounded density
    held_out: float | None = None  # the negative log likelihood of a held-out row, on average
